"""Settings from STREAMCAST_* variables, laid over those of the file."""

import json
import re
from typing import Any

from pydantic_settings import BaseSettings, EnvSettingsSource

from streamcast.errors import InputError
from streamcast.section import nearest

# Kubernetes sets these for every service whose name starts with ours.
_SERVICE_LINK = re.compile(r"([a-z0-9]+_)*(service_host|service_port(_\w+)?|port(_\d+_\w+)?)")
_SECRET_KEYS = ("password", "username", "token")


class EnvironmentOverFile(EnvSettingsSource):
    """The stock source replaces a list whole. This one also reaches into one, by index or id."""

    def __init__(self, settings_cls: type[BaseSettings], file: dict[str, Any]) -> None:
        super().__init__(settings_cls)
        self._file = file

    def __call__(self) -> dict[str, Any]:
        prefix = self.env_prefix.lower()
        known = [field.alias or name for name, field in self.settings_cls.model_fields.items()]
        table = self._file
        # Sorted, so that a whole table comes before its keys, and item 2 before item 10.
        for name in sorted(self.env_vars, key=lambda name: re.sub(r"\d+", _pad, name)):
            key, text = name.removeprefix(prefix), self.env_vars[name]
            if key == name or not text or _SERVICE_LINK.fullmatch(key):
                continue
            path = key.split("__")
            try:
                if path[0] not in known:
                    raise InputError(f"unknown key; did you mean {nearest(path[0], known)!r}?")
                table = _with_value(table, path, _parse(path[-1], text))
            except InputError as error:
                raise InputError(f"{name.upper()} in the environment: {error}") from None
        return table


def _pad(number: re.Match[str]) -> str:
    return number[0].zfill(9)


def _parse(key: str, text: str) -> Any:
    """Lists and tables are written as JSON. All else is text, which validation converts."""
    if key in _SECRET_KEYS or not text.startswith(("[", "{")):
        return text
    try:
        return json.loads(text)
    except ValueError:
        return text


def _with_value(container: Any, path: list[str], value: Any) -> Any:
    if not path:
        both_tables = isinstance(container, dict) and isinstance(value, dict)
        return container | value if both_tables else value
    key, *rest = path
    if isinstance(container, list) or (container is None and key.isdecimal()):
        items = list(container or ())
        index = _index(items, key)
        if index == len(items):
            items.append(None)
        items[index] = _with_value(items[index], rest, value)
        return items
    table = container if isinstance(container, dict) else {}
    key = next((name for name in table if _spelled(name) == _spelled(key)), key)
    return table | {key: _with_value(table.get(key), rest, value)}


def _index(items: list[Any], key: str) -> int:
    for index, item in enumerate(items):
        if isinstance(item, dict) and _spelled(str(item.get("id", ""))) == _spelled(key):
            return index
    if key.isdecimal() and int(key) <= len(items):
        return int(key)
    raise InputError(f"{key!r} is neither an id nor an index from 0 to {len(items)}")


def _spelled(name: str) -> str:
    """A name as a variable can spell it."""
    return re.sub(r"[^a-z0-9]", "_", name.lower())
