"""Where settings come from: config.toml, however it was saved, and STREAMCAST_* variables."""

import io
import json
import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

import chardet
from pydantic_settings import BaseSettings, EnvSettingsSource

from streamcast.errors import InputError
from streamcast.section import suggest

MAX_FILE_BYTES = 8 * 2**20
"""Room for about 10,000 sites."""

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "cp1252", "gb18030")
_SECRET_FILES = {
    "mqtt": ("password_file", "ca_file", "cert_file", "key_file"),
    "metrics": ("token_file",),
}
# Kubernetes sets these for every service whose name starts with ours.
_SERVICE_LINK = re.compile(r"([a-z0-9]+_)*(service_host|service_port(_\w+)?|port(_\d+_\w+)?)")
_SECRET_KEYS = ("password", "username", "token")


def read_settings_file(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the settings in {path}: {error.strerror}") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} has over {MAX_FILE_BYTES >> 20} MiB; is it the settings file?")
    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=MAX_FILE_BYTES)
    text = io.TextIOWrapper(io.BytesIO(content), found["encoding"] or "utf-8", "replace").read()
    try:
        table = tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_hint(str(error), text)}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    # BaseSettings would take these for options of its own.
    if private := [key for key in table if key.startswith("_")]:
        raise InputError(f"{path}: unknown key {private[0]!r}")
    _anchor_paths(table, path.parent)
    return table


def _hint(error: str, text: str) -> str:
    """The usual cause of a syntax error. The line itself is not shown: it may hold a secret."""
    if re.search(r"\\|hex value|Escaped", error):
        return "; write a Windows path in 'single quotes'"
    place = re.search(r"line (\d+), column (\d+)", error)
    found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :] if place else ""
    if found.startswith("```"):
        return "; remove the ``` lines around it"
    if found and not found[0].isascii():
        return f"; retype the {unicodedata.name(found[0], 'odd character').lower()} there"
    return ""


def _anchor_paths(table: dict[str, Any], directory: Path) -> None:
    """A relative path in the file starts beside the file, or among systemd's credentials."""
    if isinstance(state_dir := table.get("state_dir", "state"), str):
        table["state_dir"] = directory / state_dir
    credentials = Path(os.environ.get("CREDENTIALS_DIRECTORY", directory))
    for section_name, keys in _SECRET_FILES.items():
        section = table.get(section_name)
        for key in keys:
            if isinstance(section, dict) and isinstance(name := section.get(key), str):
                # Unlike Path.exists, this raises no error that would show a secret typed here.
                is_credential = os.path.exists(credentials / name)  # noqa: PTH110
                section[key] = (credentials if is_credential else directory) / name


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
                    raise InputError(f"unknown key; {suggest(path[0], known)}")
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
