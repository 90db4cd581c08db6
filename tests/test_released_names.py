"""released_names.txt has a line for each released module, with its public functions and classes."""

from importlib import import_module
from pathlib import Path

import pytest

from streamcast.moved import MOVED

LINES = (Path(__file__).parent / "released_names.txt").read_text().splitlines()


def test_every_released_name_imports_from_its_old_place():
    lost = []
    for module, *names in map(str.split, LINES):
        try:
            imported = import_module(module)
        except ImportError:
            lost.append(module)
        else:
            lost += [f"{module}:{name}" for name in names if not hasattr(imported, name)]
    assert lost == []


def test_an_old_place_gives_the_very_object_of_the_new_one():
    for old, new in MOVED.items():
        (old_module, _, old_name), (new_module, _, new_name) = (
            f"streamcast.{place}".partition(":") for place in (old, new)
        )
        before, now = import_module(old_module), import_module(new_module)
        classes = [name for name, value in vars(now).items() if isinstance(value, type)]
        for was, became in (
            [(old_name, new_name)] if old_name else zip(classes, classes, strict=True)
        ):
            assert getattr(before, was) is getattr(now, became)


def test_a_name_that_never_was_is_still_an_error():
    with pytest.raises(ImportError):
        from streamcast.daemon.settings import Nothing  # noqa: F401
    with pytest.raises(ImportError):
        import_module("streamcast.daemon.nothing")
