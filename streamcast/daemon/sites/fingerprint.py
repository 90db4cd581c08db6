"""Tells whether a checkpoint fits an engine, with no version number for anybody to raise."""

import ast
import tomllib
from functools import cache
from hashlib import sha256
from pathlib import Path

import streamcast
from streamcast.engine.portfolio import PortfolioEngine
from streamcast.engine.site import SiteEngine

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
                meaning = _meaning(path.read_bytes(), path.suffix)
                digest.update(f"{path.relative_to(root)}\0{meaning}".encode())
    return digest.hexdigest()[:16]


def fingerprint_of(new_engine: SiteEngine | PortfolioEngine) -> str:
    """Of the code, the settings, and the shapes of what the engine saves before its first event."""
    shapes = sha256(repr(new_engine.shapes()).encode()).hexdigest()[:16]
    return f"{code_fingerprint()} {new_engine.settings.quantity} {new_engine.fingerprint} {shapes}"


def is_of_other_code(fingerprint: str) -> bool:
    return not fingerprint.startswith(code_fingerprint())


@cache
def _meaning(content: bytes, suffix: str) -> str:
    """A digest of a file without its comments, docstrings and layout."""
    tree = tomllib.loads(content.decode()) if suffix == ".toml" else _outline(ast.parse(content))
    return sha256(repr(tree).encode()).hexdigest()


def _outline(node: object) -> object:
    """Unlike `ast.dump`, it leaves out empty fields, which differ between versions of Python."""
    if isinstance(node, list):
        return [_outline(each) for each in node if not _is_docstring(each)]
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.AST):
        fields = [(name, value) for name in node._fields if (value := getattr(node, name))]
        return type(node).__name__, [(name, _outline(value)) for name, value in fields]
    return node


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
