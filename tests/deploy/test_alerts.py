import re
import subprocess
from dataclasses import replace

import pytest
import yaml

from streamcast.engine.forecast import Forecast, Reason
from streamcast.ingest.weather.open_meteo.fetcher import FetcherHealth
from streamcast.web.metrics import DESCRIPTIONS, PREFIX, exposition
from streamcast.web.snapshot import RebuildProgress
from tests.deploy.paths import DEPLOY, DOCS
from tests.support.snapshots import busy_site, daemon_with, portfolio_without, trained_site
from tests.support.tools import require

RULE_FILE = DEPLOY / "prometheus/alerts.yml"
RULES = [
    rule for group in yaml.safe_load(RULE_FILE.read_text())["groups"] for rule in group["rules"]
]
RULE_TESTS = sorted((DEPLOY / "prometheus/tests").glob("*.yml"))


@pytest.mark.parametrize(
    "arguments",
    [["check", "config", DEPLOY / "prometheus/prometheus.yml"], ["test", "rules", *RULE_TESTS]],
    ids=["config", "rules"],
)
def test_promtool_passes(arguments):
    done = subprocess.run([require("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule["alert"])
def test_an_alert_uses_real_metrics_is_seen_to_fire_and_has_a_runbook_entry(rule):
    name = rule["alert"]
    assert set(re.findall(PREFIX + r"(\w+)", rule["expr"])) <= set(DESCRIPTIONS)
    assert any(f'alertname="{name}"' in path.read_text() for path in RULE_TESTS)
    assert rule["annotations"]["runbook"] == f"docs/monitoring.md#{name.lower()}"
    assert f"\n### {name}\n" in (DOCS / "monitoring.md").read_text()


def test_all_that_the_alerts_select_is_in_a_summary():
    trouble = {"failure": "a bug", "clock_problem": "slow", "rebuild": RebuildProgress(0.5)}
    trouble["feed_problems"] = {"Too many turbines": "mend the topic"}
    metered = trained_site().settings.model_copy(update={"inputs": ()})
    reasons = (Reason.SUSPECT_FEED, Reason.NO_FEED, Reason.NO_WEATHER)
    busy = busy_site(fetcher=FetcherHealth(problem="offline"), **trouble)
    periods = [{"start": "2014-01-01T00:00:00Z", "end": "2099-01-01T00:00:00Z"}]
    gap = {"missed": periods, "provider_gaps": periods}
    sites = (
        replace(busy, schedules=(replace(busy.schedules[0], message=gap),)),
        trained_site(settings=metered, forecast=replace(Forecast.stale(0), reasons=reasons)),
        portfolio_without("south"),
    )
    lines = exposition(daemon_with(*sites), "summary").splitlines()
    expressions = " ".join(rule["expr"] for rule in RULES)
    for name, matchers in re.findall(rf"({PREFIX}\w+)(?:{{(.*?)}})?", expressions):
        assert any(re.match(rf"{name}\b", line) and matchers in line for line in lines), name


def test_the_docs_list_exactly_the_metrics_that_exist():
    page = (DOCS / "monitoring.md").read_text()
    section = page.partition("| subject | metrics |")[2].partition("\n\n")[0]
    cells = (line.split("|")[2] for line in section.splitlines() if line.startswith("| "))
    listed = [name for cell in cells for name in re.findall(r"`(\w+)`", cell)]
    assert sorted(listed) == sorted(name for name in DESCRIPTIONS if "wind_speed" not in name)
