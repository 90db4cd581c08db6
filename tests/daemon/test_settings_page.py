"""docs/settings.md says what the code says. On a failure, the message holds the rows to paste."""

import json
from pathlib import Path

import pytest

from streamcast.daemon.mqtt.settings import MqttSettings
from streamcast.daemon.settings import LogSettings, MetricsSettings, Settings, SiteSettings
from streamcast.ingest.settings import InputSettings, WeatherSettings
from streamcast.times import format_duration

PAGE = Path(__file__).parents[2] / "docs/settings.md"
TABLES = {
    "Top level": Settings,
    "`[mqtt]`": MqttSettings,
    "`[metrics]`": MetricsSettings,
    "`[log]`": LogSettings,
    "`[[sites]]`": SiteSettings,
    "`[[sites.inputs]]`": InputSettings,
    "`[sites.weather]`": WeatherSettings,
}


def default_cell(name, field):
    default = field.get_default(call_default_factory=True)
    if field.is_required():
        return "required"
    if default in (None, (), {}) or type(default) in TABLES.values():
        return ""
    if name.endswith("_seconds"):
        default = format_duration(default)
    elif hasattr(default, "get_secret_value"):
        default = default.get_secret_value()
    return f"`{json.dumps(default, default=str)}`"


def rows(table):
    return {
        f"| `{field.alias or name}` | {default_cell(name, field)} | {field.description} |"
        for name, field in table.model_fields.items()
    }


@pytest.mark.parametrize("heading", TABLES)
def test_a_table_has_every_key_with_its_default_and_meaning(heading):
    section = PAGE.read_text("utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    listed = {line for line in section.splitlines() if line.startswith("| `")}
    assert listed == rows(TABLES[heading])
