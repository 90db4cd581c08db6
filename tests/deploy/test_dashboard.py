import itertools
import json
import re
import subprocess
from contextlib import closing, contextmanager
from dataclasses import replace
from http.client import HTTPConnection
from urllib.parse import urlencode

import pytest
import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard

from streamcast.demo.embedded_broker import HOST
from streamcast.engine.schedules.book import Costs
from streamcast.settings.metrics import MetricsSettings
from streamcast.web import http
from streamcast.web.metrics import DESCRIPTIONS, PREFIX
from streamcast.web.snapshot import RebuildProgress
from tests.deploy.paths import DEPLOY, DOCS
from tests.support import farm
from tests.support.broker import Peer, any_broker
from tests.support.daemon import TOPIC, DaemonProcess, readings
from tests.support.ports import free_port
from tests.support.snapshots import busy_site, daemon_with, portfolio_without
from tests.support.tools import require
from tests.support.waiting import wait_for

SITE, FLEET = (
    json.loads((DEPLOY / f"grafana/dashboards/{name}.json").read_text())
    for name in ("streamcast", "fleet")
)
each_dashboard = pytest.mark.parametrize("dashboard", [SITE, FLEET], ids=["site", "fleet"])


@contextmanager
def prometheus(directory, *ports):
    """With the shipped settings, but quicker. Gives a function that runs a query."""
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"]["scrape_interval"] = "1s"
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [f"{HOST}:{p}" for p in ports]}]
    (directory / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"{HOST}:{free_port()}"

    def query(expression):
        with closing(HTTPConnection(address, timeout=60)) as connection:
            try:
                connection.request("GET", "/api/v1/query?" + urlencode({"query": expression}))
            except ConnectionRefusedError:
                return []
            response = connection.getresponse()
            body = response.read()
        assert response.status in (200, 503), body  # the latter while it starts
        found = json.loads(body)["data"]["result"] if response.status == 200 else []
        return [sample for sample in found if sample["value"][1] != "NaN"]

    arguments = [
        f"--config.file={directory}/prometheus.yml",
        f"--storage.tsdb.path={directory}/samples",
        f"--web.listen-address={address}",
    ]
    with subprocess.Popen([require("prometheus"), *arguments]) as process:
        try:
            yield query
        finally:
            process.kill()


def eventful_daemon(detail):
    """A server with what a plain daemon lacks: weather, schedules, a rebuild, a portfolio."""
    scrapes, site = itertools.count(1), busy_site(rebuild=RebuildProgress(0.5))

    def snapshot():
        total = Costs(*[next(scrapes)] * len(Costs._fields))
        schedules = tuple(replace(schedule, total=total) for schedule in site.schedules)
        return daemon_with(replace(site, schedules=schedules), portfolio_without("south"))

    return closing(http.serve(HOST, 0, snapshot, settings=lambda: MetricsSettings(detail=detail)))


def filled_in(text, variables):
    return re.sub(r"\$(\w+)", lambda name: variables[name[1]], text)


def variables_for(site, query):
    variables = {"__range": "1d", "__rate_interval": "10m", "site": site}
    for variable in SITE["templating"]["list"][1:]:
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        offered = [sample["metric"][label] for sample in query(filled_in(selector, variables))]
        assert variables.setdefault(variable["name"], offered[0]) in offered
    return variables


def targets_of(dashboard):
    return [target for panel in dashboard["panels"] for target in panel.get("targets", ())]


def wait_for_data(targets, query, *choices):
    """Each must answer under one of the choices of variables, with the labels of its legend."""
    empty = {target["expr"]: target.get("legendFormat", "") for target in targets}

    def all_have_answered():
        for expression, variables in itertools.product([*empty], choices):
            if expression in empty and (samples := query(filled_in(expression, variables))):
                legend = empty.pop(expression)
                assert set(re.findall(r"{{(\w+)}}", legend)) <= set(samples[0]["metric"])
        return not empty

    wait_for(all_have_answered, lambda: f"data from {[*empty]}")


def test_every_query_for_a_site_returns_data(tmp_path):
    history = readings(farm.power_kw(days=5))
    with (
        any_broker(tmp_path) as broker,
        Peer(broker.url) as plant,
        DaemonProcess(tmp_path, broker.url) as daemon,
        eventful_daemon("full") as eventful,
        prometheus(tmp_path, daemon.port, eventful.port) as query,
    ):
        plant.publish(TOPIC, "unreadable", *history[:-50])
        daemon.wait_for_metric("status", 1, status="ok")
        wait_for(
            lambda: query(
                'streamcast_skill_ratio{site="north"} and on () streamcast_skill_ratio{site="busy"}'
            ),
            "scrapes",
        )
        # The period's scores need counters that rise between two scrapes.
        plant.publish(TOPIC, *history[-50:])
        documented = re.findall(r"```promql(.*?)```", (DOCS / "monitoring.md").read_text(), re.S)
        targets = [*targets_of(SITE), *({"expr": expression} for expression in documented)]
        wait_for_data(targets, query, variables_for("north", query), variables_for("busy", query))


def test_every_query_for_a_fleet_returns_data_from_a_summary(tmp_path):
    with eventful_daemon("summary") as eventful, prometheus(tmp_path, eventful.port) as query:
        wait_for_data(targets_of(FLEET), query, {})
        [total] = query(next(t["expr"] for t in targets_of(FLEET) if "measured" in t["expr"]))
    assert float(total["value"][1]) == pytest.approx(1000 * busy_site().engine.recent[-1])


def lost(ours, theirs, path=""):
    """The paths of what is in `ours` but not in `theirs`."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return [p for key in ours for p in lost(ours[key], theirs.get(key), f"{path}.{key}")]
    if isinstance(ours, list) and isinstance(theirs, list):
        return [p for a, b in zip(ours, theirs, strict=True) for p in lost(a, b, path + "[]")]
    return [] if ours == theirs else [path]


def read_as_grafana_would(dashboard):
    """Through the types that Grafana generates from its schema, which drop what they don't know."""
    register_default_plugins()
    return json.loads(JSONEncoder().encode(Dashboard.from_json(dashboard)))


@each_dashboard
def test_grafanas_schema_knows_every_key_and_every_metric_exists(dashboard):
    assert lost(dashboard, read_as_grafana_would(dashboard)) == []
    misspelt = dashboard | {"panels": [dashboard["panels"][1] | {"options": {"colourMode": "a"}}]}
    assert lost(misspelt, read_as_grafana_would(misspelt)) == [".panels[].options.colourMode"]
    assert set(re.findall(PREFIX + r"(\w+)", json.dumps(dashboard))) <= set(DESCRIPTIONS)


@each_dashboard
def test_panels_do_not_overlap(dashboard):
    cells = [
        cell
        for box in (panel["gridPos"] for panel in dashboard["panels"])
        for cell in itertools.product(
            range(box["x"], box["x"] + box["w"]), range(box["y"], box["y"] + box["h"])
        )
    ]
    assert len(cells) == len(set(cells))
