"""The decoder's and the aligner's notes, as state format 1 has them, load whole.

They were saved 700 s after T0: a Sparkplug birth of 1,520.5 kW, a flag that is on, and two inputs
that sent 100 and 300 kW at T0, and 200 and 400 kW a step later.
"""

import json
from base64 import b64decode
from pathlib import Path

import pytest

from tests.support.feed import STEP, T0, Feed
from tests.support.gateways import sparkplug

NOTES = json.loads((Path(__file__).parent / "format_1_notes.json").read_text())
INPUTS = [
    {"format": "sparkplug", "topic": "spBv1.0/farm/+/edge/T01", "tag": "P"},
    {"topic": "p", "records": "a"},
    {"topic": "p", "records": "b"},
    {"topic": "c", "measures": "curtailed"},
]


def upgraded(*more_inputs):
    feed = Feed(*INPUTS, *more_inputs, readings="samples", clock="wall", history_end=T0 + STEP)
    for owner, notes in NOTES.items():
        feed.stored[owner] = {name: b64decode(note) for name, note in notes.items()}
    feed.now = T0 + 700
    feed.reconnect(4)
    return feed


@pytest.mark.parametrize("more_inputs", [[], [{"topic": "w", "measures": "wind_speed"}]])
def test_aliases_flags_and_open_and_closed_readings_are_all_there(more_inputs):
    feed = upgraded(*more_inputs)
    feed.send(
        "spBv1.0/farm/DDATA/edge/T01", sparkplug({"alias": 7, "double_value": 20.5}, at=T0 + 810)
    )
    feed.send("p", {"timestamp": T0 + 300, "a": [{"power_kw": 200}], "b": [{"power_kw": 300}]})
    feed.restart()
    feed.send("p", {"timestamp": T0 + 700, "a": [{"power_kw": 200}], "b": [{"power_kw": 400}]})
    feed.run_until(T0 + 2 * STEP + 30)
    assert [(each.turbines, each.curtailed) for each in feed.window.values()] == [
        ((1520.5, 150, 300), True),
        ((545.5, 200, 400), True),
    ]
    assert feed.rejected == []


def test_a_node_that_is_not_heard_after_the_upgrade_is_not_held():
    (interval,) = upgraded().run_until(T0 + 2 * STEP + 30)
    assert interval.reporting == pytest.approx(2 / 3)
