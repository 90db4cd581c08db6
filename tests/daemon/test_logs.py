import json
import os
import re
import subprocess
import sys

import pytest

PROGRAM = r"""
import logging, sys
from streamcast.daemon.logs import configure_logging

configure_logging("info", sys.argv[1])
log = logging.getLogger("streamcast.test")
log.debug("too quiet")
logging.getLogger("library").info("not ours")
log.info("topic %s", "a\nb\x1b")
log.error("failed", exc_info=ValueError("cause"))
"""


@pytest.fixture
def logged(tmp_path):
    def run(format, journal=False):
        path = tmp_path / "stderr"
        with path.open("w") as stderr:
            stream = f"{path.stat().st_dev}:{path.stat().st_ino}" if journal else "1:1"
            environment = os.environ | {"JOURNAL_STREAM": stream}
            subprocess.run([sys.executable, "-c", PROGRAM, format], stderr=stderr, env=environment)
        return path.read_text().splitlines()

    return run


def test_text_has_a_time_and_a_level_and_quoted_text_stays_on_its_line(logged):
    first, _, traceback = logged("text")
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ INFO +topic a\\nb\\x1b", first)
    assert traceback == "  ValueError: cause"


def test_the_journal_gets_a_priority_on_every_line_and_no_time(logged):
    expected = [r"<6>topic a\nb\x1b", "<3>failed", "<3>  ValueError: cause"]
    assert logged("text", journal=True) == expected


def test_json_is_one_object_for_each_record(logged):
    first, second = map(json.loads, logged("json"))
    assert (first["level"], first["message"]) == ("info", "topic a\nb\x1b")
    assert second["exception"] == "ValueError: cause"
