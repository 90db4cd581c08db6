"""What docs/architecture.md cites exists."""

import ast
import re
import tomllib
from functools import cache

import pytest

from streamcast.cli.main import COMMANDS
from streamcast.engine.forecast import Status
from tests.manual.pages import ROOT, Page

PAGE = Page("docs/architecture.md")
SOURCE = ROOT / "streamcast"


@cache
def defined_names():
    """The source's top-level names, and its methods as Class.method."""
    names = set()
    for path in SOURCE.rglob("*.py"):
        for node in ast.parse(path.read_bytes()).body:
            if isinstance(node, ast.Assign):
                names.update(map(ast.unparse, node.targets))
            elif isinstance(node, ast.ClassDef | ast.FunctionDef):
                names.add(node.name)
                methods = (each for each in node.body if isinstance(each, ast.FunctionDef))
                names.update(f"{node.name}.{method.name}" for method in methods)
    return names


def exists(cited):
    match cited.split():
        case ["make", *words]:
            targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text("utf-8"), re.M)
            return all(word in targets or "=" in word for word in words)
        case ["python", "-m", module]:
            return (ROOT / f"{module.replace('.', '/')}.py").is_file()
    is_path = (SOURCE / cited).exists() or (ROOT / cited).exists()
    return is_path or cited in {*defined_names(), *COMMANDS, *Status}


def test_every_path_and_name_exists():
    assert PAGE.code_spans()
    assert [span for span in PAGE.code_spans() if not exists(span.text)] == []


@pytest.mark.parametrize(
    "cited", ["engine/gone.py", "Gone", "SiteEngine.gone", "make gone", "python -m tests.gone"]
)
def test_what_is_gone_would_be_noticed(cited):
    assert not exists(cited)


def test_the_packages_are_listed_in_the_order_of_their_layers():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    (layers,) = (
        contract["layers"]
        for contract in project["tool"]["importlinter"]["contracts"]
        if contract["type"] == "layers"
    )
    assert re.findall(r"^\| `(\w+)` \|", Page(PAGE.path, "Packages").text, re.M) == layers
