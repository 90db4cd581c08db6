"""The daemon's settings as a backtest needs them: it reads files, and so no inputs or broker."""

from pathlib import Path

from streamcast.settings.config import Settings, settings_from
from streamcast.settings.file import read_settings_file


def load_fleet_settings(path: Path) -> Settings:
    table = read_settings_file(path)
    table.pop("mqtt", None)
    for site in table["sites"] if isinstance(table.get("sites"), list) else ():
        if isinstance(site, dict):
            site.setdefault("inputs", [{"topic": "unused"}])
    return settings_from(table, path)
