"""A snapshot as Prometheus metrics. What is not known yet is left out, never zero or NaN."""

import math
import time
from collections.abc import Callable
from functools import lru_cache

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.utils import floatToGoString

from streamcast import __version__
from streamcast.settings.metrics import Detail
from streamcast.web.link_health import BrokerFault, BrokerLimit
from streamcast.web.metrics_catalog import DESCRIPTIONS, PREFIX
from streamcast.web.metrics_site import Samples, chosen_leads, in_full
from streamcast.web.metrics_summary import in_summary
from streamcast.web.snapshot import DaemonSnapshot

__all__ = ["CONTENT_TYPE", "chosen_leads", "exposition"]

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_number: Callable[[float], str] = floatToGoString


def exposition(
    snapshot: DaemonSnapshot,
    detail: Detail = "full",
    between_sites: Callable[[], None] = lambda: None,
) -> str:
    """Not by prometheus_client, which would sort and escape every label of every line anew."""
    lines: dict[str, list[str]] = {name: [] for name in DESCRIPTIONS}

    def write(samples: Samples, site_label: str = "") -> None:
        for name, labels, value in samples:
            if value is not None and math.isfinite(value):
                before, after = _around_site(name, tuple(labels.items()), bool(site_label))
                lines[name].append(f"{before}{site_label}{after} {_number(value)}\n")

    write(_daemon(snapshot))
    site_samples, now = in_full if detail == "full" else in_summary, time.time()
    for site in snapshot.sites:
        write(site_samples(site, site.moment(snapshot.clock, now)), _label("site", site.id))
        between_sites()
    families = (_heading(name) + "".join(written) for name, written in lines.items() if written)
    return "".join([_process(), *families])


def _process() -> str:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    return generate_latest(registry).decode()


def _daemon(snapshot: DaemonSnapshot) -> Samples:
    yield "build_info", {"version": __version__}, 1
    yield "broker_connected", {}, snapshot.connected
    yield "broker_subscribed", {}, snapshot.subscribed
    link = snapshot.link
    for fault in BrokerFault:
        yield "broker_fault", {"kind": fault.value}, fault in link.faults
    for limit in BrokerLimit:
        yield "broker_limit", {"kind": limit.value}, limit in link.limits
    yield "refused_publishes_total", {}, link.refused_publishes
    yield "lost_connections_total", {}, link.lost_connections
    yield "lost_sessions_total", {}, link.lost_sessions
    yield "client_id_takeovers_total", {}, link.takeovers
    yield "stuck_loops", {}, len(snapshot.stuck_loops)
    yield "queued_messages", {}, snapshot.queued_messages
    yield "dropped_messages_total", {}, snapshot.dropped_messages
    yield "store_writable", {}, snapshot.store_writable
    yield "store_errors_total", {}, snapshot.store_errors
    yield "store_size_bytes", {}, snapshot.store_bytes
    yield "reloads_total", {}, snapshot.reloads
    yield "refused_reloads_total", {}, snapshot.refused_reloads
    yield "last_reload_refused", {}, bool(snapshot.reload_problem)


def _heading(name: str) -> str:
    kind = "counter" if name.endswith("_total") else "gauge"
    return f"# HELP {PREFIX}{name} {DESCRIPTIONS[name]}\n# TYPE {PREFIX}{name} {kind}\n"


@lru_cache(maxsize=4096)
def _around_site(name: str, labels: tuple[tuple[str, str], ...], has_site: bool) -> tuple[str, str]:
    """What stands before and after the site's label, with all labels in order of name."""
    if not has_site:
        inside = ",".join(_label(*label) for label in sorted(labels))
        return PREFIX + name, f"{{{inside}}}" if inside else ""
    before = "".join(f"{_label(key, text)}," for key, text in sorted(labels) if key < "site")
    after = "".join(f",{_label(key, text)}" for key, text in sorted(labels) if key > "site")
    return f"{PREFIX}{name}{{{before}", f"{after}}}"


def _label(key: str, text: str) -> str:
    escaped = text.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
    return f'{key}="{escaped}"'
