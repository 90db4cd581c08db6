"""Reading config.toml, however an editor saved it."""

import codecs
import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from streamcast.errors import InputError

_SECRET_FILES = {
    "mqtt": ("password_file", "ca_file", "cert_file", "key_file"),
    "metrics": ("token_file",),
}


def read_settings_file(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the settings in {path}: {error.strerror}") from None
    text = _decode(content, path)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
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


def _decode(content: bytes, path: Path) -> str:
    """Notepad and PowerShell write a byte-order mark, UTF-16 or a legacy code page."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    # The code page cannot be told, which matters in a value but not in a comment.
    lines = re.split(r"\r\n|\r|\n", text)
    for number, line in enumerate(lines, 1):
        if "\ufffd" in re.sub(r"#[^\"']*$|^\s*#.*", "", line):
            raise InputError(f"{path}: line {number} is not UTF-8; save the file as UTF-8")
    return "\n".join(lines)


def _anchor_paths(table: dict[str, Any], directory: Path) -> None:
    """A relative path in the file starts beside the file, or among systemd's credentials."""
    if isinstance(state_dir := table.get("state_dir", "state"), str):
        table["state_dir"] = directory / state_dir
    credentials = Path(os.environ.get("CREDENTIALS_DIRECTORY", directory))
    for section_name, keys in _SECRET_FILES.items():
        section = table.get(section_name)
        for key in keys:
            if isinstance(section, dict) and isinstance(name := section.get(key), str):
                section[key] = (credentials if (credentials / name).exists() else directory) / name
