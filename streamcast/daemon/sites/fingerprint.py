"""Tells whether a checkpoint fits an engine, with no version number for anybody to raise."""

from functools import cache
from hashlib import sha256
from pathlib import Path

import streamcast
from streamcast.engine.base import Engine

_SHAPING = (
    "engine", "models", "learners", "decompose",
    "arrays.py", "errors.py", "section.py", "stateful.py", "times.py",
)  # fmt: skip
"""All of streamcast that an engine imports and computes with."""


@cache
def code_fingerprint() -> str:
    """Read once, at the start: an upgrade may replace the files under a running daemon."""
    root, digest = Path(streamcast.__file__).parent, sha256()
    for part in _SHAPING:
        for path in sorted([root / part, *(root / part).rglob("*")]):
            if path.suffix in (".py", ".toml"):
                digest.update(f"{path.relative_to(root)}\0".encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def fingerprint_of(new_engine: Engine) -> str:
    """Of the code, the settings, and the shapes of what the engine saves before its first event."""
    shapes = sha256(repr(new_engine.shapes()).encode()).hexdigest()[:16]
    return f"{code_fingerprint()} {new_engine.settings.quantity} {new_engine.fingerprint} {shapes}"


def is_of_other_code(fingerprint: str) -> bool:
    return not fingerprint.startswith(code_fingerprint())
