"""Outside programs that some tests need."""

import os
import shutil

import pytest


def find(program):
    # Debian keeps mosquitto in sbin, which is not on an ordinary user's PATH.
    return shutil.which(program, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))


def require(program):
    """The program's path. Without it the test skips, unless every tool has been promised."""
    if path := find(program):
        return path
    if os.environ.get("REQUIRE_TEST_TOOLS"):
        pytest.fail(f"{program} is not installed")
    pytest.skip(f"needs {program}")
