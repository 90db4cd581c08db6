import re
import subprocess

import pytest
import yaml

from streamcast.daemon.metrics_catalog import DESCRIPTIONS, PREFIX
from tests.deploy.paths import DEPLOY, DOCS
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


def test_the_docs_list_exactly_the_metrics_that_exist():
    page = (DOCS / "monitoring.md").read_text()
    listed = re.findall(rf"^\| `{PREFIX}(\w+)` \|.*\| (.*) \|$", page, re.MULTILINE)
    assert dict(listed) == DESCRIPTIONS
