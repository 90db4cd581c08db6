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
from streamcast.web.metrics_site import Samples, in_full, in_summary
from streamcast.web.snapshot import DaemonSnapshot

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
PREFIX = "streamcast_"

_QUANTITY_DESCRIPTIONS = {
    "measured": "The newest interval's measured mean.",
    "forecast": "The newest forecast's mean.",
    "forecast_quantile": "The newest forecast's quantiles.",
    "past_forecast": "The mean that was forecast, one lead earlier, for the newest interval.",
}

DESCRIPTIONS = {
    "build_info": "Always 1; the label gives the version.",
    "broker_connected": "1 while connected to the MQTT broker.",
    "broker_subscribed": "1 while subscribed to the inputs.",
    "broker_fault": "1 for each fault with the broker that somebody must mend.",
    "broker_limit": "1 for each feature that the broker lacks; the daemon works without it.",
    "refused_publishes_total": "Messages that the broker refused to take.",
    "lost_connections_total": "Connections to the broker that broke.",
    "lost_sessions_total": "Times that the broker forgot the daemon, and the readings meanwhile.",
    "client_id_takeovers_total": "Connections that another client with the same id ended.",
    "stuck_loops": "Loops that have stopped making progress.",
    "queued_messages": "Messages that wait to be stored.",
    "unmatched_messages_total": "Messages on a topic that no input reads.",
    "store_writable": "1 while the store accepts writes.",
    "store_errors_total": "Failed operations on the store.",
    "store_size_bytes": "The store's size on disk.",
    "reloads_total": "Reloads of the settings that were accepted.",
    "refused_reloads_total": "Reloads that were refused; the old settings stayed.",
    "last_reload_refused": "1 if the newest reload was refused.",
    "site_info": "Always 1; the labels give the site's model and quantity.",
    "capacity_watts": "The farm's rated power.",
    "step_seconds": "The length of an interval.",
    "lead_seconds": "The time from a forecast's issue to the end of the lead's interval.",
    "status": "1 for the newest forecast's status; stale before the first.",
    "status_reason": "1 for each reason why the newest forecast is less than ok.",
    "input_used": "1 for each input that the newest forecast used.",
    "reporting_ratio": "The share of the farm that reported in the newest interval.",
    "readings_total": "Accepted readings.",
    "rejected_messages_total": "Rejected messages.",
    "messages_unread_total": "Messages on the site's topics that held none of its tags.",
    "forecasts_total": "Issued forecasts.",
    "site_errors_total": "Unexpected failures of the site's loop.",
    "site_cannot_forecast": "1 while the site has readings but fails to forecast from them.",
    "rebuild_progress_ratio": "How far the model's rebuild has come. Absent without one.",
    "rebuilds_total": "Rebuilds of the model that finished.",
    "site_without_feed": "1 for a site that has no inputs, so that no_feed is its normal state.",
    "feed_problem": "1 while the page names a problem with the feed that somebody must mend.",
    "gateway_clock_wrong": "1 while the gateway's clock seems to be wrong.",
    "gateway_clock_offset_seconds": "How far the gateway's stamps are ahead; negative if behind.",
    "weather_age_seconds": "The time since the source's newest run was issued.",
    "weather_used": "1 if the newest forecast used the source.",
    "weather_fetch_failing": "1 if the newest request to Open-Meteo failed.",
    "weather_fetches_total": "Requests to Open-Meteo that worked.",
    "weather_fetch_failures_total": "Requests to Open-Meteo that failed.",
    "last_weather_fetch_timestamp_seconds": "When a request to Open-Meteo last worked.",
    "provider_age_seconds": "The time since the provider's newest run was issued.",
    "provider_weight_ratio": "The provider's share among the providers in the newest forecast.",
    "storm_probability_ratio": "The highest chance of a stop for storm. Absent without a warning.",
    "storm_start_timestamp_seconds": "When the first storm that is warned of begins, in data time.",
    "view_weight_ratio": "The weight of a view, such as the weather, in the newest forecast.",
    "last_reading_timestamp_seconds": "When the last accepted reading arrived.",
    "last_forecast_timestamp_seconds": "When the last forecast was made.",
    "last_refit_timestamp_seconds": "When the model was last refitted.",
    "refit_duration_seconds": "How long the last refit took.",
    "forecast_issued_timestamp_seconds": "The newest forecast's issued_at, in data time.",
    **{
        f"{name}_{quantity}": description
        for quantity in ("power_watts", "wind_speed_meters_per_second")
        for name, description in _QUANTITY_DESCRIPTIONS.items()
    },
    "forecast_possible_power_watts": "The mean that the farm would make with no outage or limit.",
    "forecast_ceiling_power_watts": "The most that outages and limits let the farm deliver.",
    "announced_outages": "Outages and limits that are announced and have not ended.",
    "portfolio_missing_members": "Sites that a portfolio's newest forecast had to estimate.",
    "schedule_gate_missed": "1 while a block that has not ended lacks a schedule.",
    "schedule_no_provider": "1 while the newest fixed blocks lie where no provider reached.",
    "schedule_missed_gates_total": "Gates that passed without a schedule.",
    "schedule_scored_blocks_total": "Blocks whose cost is known.",
    "schedule_cost_total": "The sum of their costs: price times kWh, or kW²h without prices.",
    "schedule_loss_ratio": "The cost for each kWh made, over the past week.",
    "schedule_nrmse_ratio": "Without prices: the past week's RMSE, as a share of capacity.",
    "schedule_late_gates_total": "Gates that were fixed late, from the last forecast before them.",
    "schedule_next_gate_timestamp_seconds": "When the next gate shuts, in data time.",
    "schedule_draft_energy_joules": "The energy that the next gate would fix now.",
    "schedule_earned": "What a way of filing earned, in the prices' currency.",
    "schedule_imbalance_cost": "What a perfect schedule would have earned more than that.",
    "schedule_gain": "What the schedule earned more than a way of filing, on the same blocks.",
    "league_nrmse_ratio": "The past week's RMSE on a provider's targets, as a share of capacity.",
    "league_gain_ratio": "1 - RMSE / the provider's over the past week, with its 95% interval.",
    "forecast_energy_joules": "The newest forecast's mean energy, from its issue up to the lead.",
    "ramp_probability_ratio": "The newest forecast's chance of a ramp.",
    "member_weight_ratio": "A member's weight in the ensemble.",
    "member_failures_total": "Times that a member failed and was left out.",
    "nmae_ratio": "Mean absolute error over the past week, as a share of capacity.",
    "nrmse_ratio": "Root mean square error over the past week, as a share of capacity.",
    "bias_ratio": "Mean of forecast minus outcome over the past week, as a share of capacity.",
    "skill_ratio": "1 - RMSE / the RMSE of persistence, over the past week.",
    "coverage_ratio": "The share of outcomes within a central band, over the past week.",
    "ramp_brier_skill_ratio": "Brier skill against the base rate, over the past week.",
    "scored_forecasts_total": "Forecasts scored against their outcome.",
    "all_absolute_error_total": "The sum of their absolute errors, as shares of capacity.",
    "all_squared_error_total": "The sum of their squared errors, as shares of capacity.",
    "paired_forecasts_total": "Scored forecasts that began from a reading, as persistence does.",
    "absolute_error_total": "The sum of paired forecasts' absolute errors, as shares of capacity.",
    "squared_error_total": "The sum of paired forecasts' squared errors, as shares of capacity.",
    "cumulative_error_ratio": "The sum of forecast minus outcome, as shares of capacity.",
    "outcomes_below_total": "Outcomes below a quantile; a tie counts as the quantile's level.",
    "ramp_scored_total": "Ramp probabilities scored against their outcome.",
    "ramp_events_total": "Ramps among the scored outcomes.",
    "ramp_brier_total": "The sum of squared differences between ramp probability and outcome.",
}
"""Every metric, with its help text. A name that ends in _total is a counter."""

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
    yield "unmatched_messages_total", {}, link.unmatched_messages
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
