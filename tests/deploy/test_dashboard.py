import itertools
import json
import re
import subprocess
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlencode

import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard

from streamcast.daemon.embedded_broker import HOST, free_port
from tests.deploy.paths import DEPLOY, DOCS
from tests.support import farm
from tests.support.broker import Peer, any_broker
from tests.support.daemon import TOPIC, DaemonProcess, readings
from tests.support.tools import require
from tests.support.waiting import wait_for

DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/streamcast.json").read_text())
PANELS = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]


@contextmanager
def prometheus(directory, target):
    """With the shipped settings, but quicker. Gives a function that runs a query."""
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"]["scrape_interval"] = "1s"
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [target]}]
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


def test_every_query_returns_data_from_the_real_daemon(tmp_path):
    history = readings(farm.power_kw(days=5))
    variables = {"__range": "1d", "__rate_interval": "10m"}

    def filled_in(text):
        return re.sub(r"\$(\w+)", lambda name: variables[name[1]], text)

    with (
        any_broker(tmp_path) as broker,
        Peer(broker.url) as plant,
        DaemonProcess(tmp_path, broker.url) as daemon,
        prometheus(tmp_path, f"{HOST}:{daemon.port}") as query,
    ):
        plant.publish(TOPIC, "unreadable", *history[:-50])
        daemon.wait_for_metric("status", 1, status="ok")
        wait_for(lambda: query("streamcast_skill_ratio"), "a scrape")
        _, *chained = DASHBOARD["templating"]["list"]
        for variable in chained:
            selector, label = re.fullmatch(
                r"label_values\((.*), (\w+)\)", variable["query"]
            ).groups()
            variables[variable["name"]] = query(filled_in(selector))[0]["metric"][label]

        # The period's scores need counters that rise between two scrapes.
        plant.publish(TOPIC, *history[-50:])
        daemon.wait_for_metric("readings_total", len(history))
        targets = [target for panel in PANELS for target in panel["targets"]]
        documented = re.findall(r"```promql(.*?)```", (DOCS / "monitoring.md").read_text(), re.S)
        empty = {*documented, *(filled_in(target["expr"]) for target in targets)}

        def all_have_answered():
            empty.difference_update([expression for expression in empty if query(expression)])
            return not empty

        wait_for(all_have_answered, lambda: f"data from {empty}")
        for target in targets:
            labels = query(filled_in(target["expr"]))[0]["metric"]
            assert set(re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))) <= set(labels)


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


def test_grafanas_schema_knows_every_key():
    assert lost(DASHBOARD, read_as_grafana_would(DASHBOARD)) == []
    misspelt = DASHBOARD | {"panels": [PANELS[0] | {"options": {"colourMode": "value"}}]}
    assert lost(misspelt, read_as_grafana_would(misspelt)) == [".panels[].options.colourMode"]


def test_panels_do_not_overlap():
    cells = [
        cell
        for box in (panel["gridPos"] for panel in DASHBOARD["panels"])
        for cell in itertools.product(
            range(box["x"], box["x"] + box["w"]), range(box["y"], box["y"] + box["h"])
        )
    ]
    assert len(cells) == len(set(cells))
