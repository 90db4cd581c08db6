import json
import time
from math import nan

import numpy as np
import pytest

from streamcast.demo.replay import script, topics_of
from streamcast.errors import InputError
from streamcast.ingest.series import Series
from streamcast.settings.config import SiteSettings
from tests.support.broker import Peer, any_broker
from tests.support.daemon import issue_time, site, streamcast
from tests.support.farm import START, STEP
from tests.support.waiting import wait_for

SERIES = Series(START, STEP, np.array([1.5, nan, 3.0]))


def test_stamps_follow_the_input_and_gaps_are_silent():
    settings = SiteSettings(**site(inputs=[{"topic": "t", "stamped": "end"}]))
    assert [json.loads(line.payload) for line in script(SERIES, topics_of(settings, SERIES))] == [
        {"timestamp": issue_time(1), "power_kw": 1.5},
        {"timestamp": issue_time(3), "power_kw": 3.0},
    ]


@pytest.mark.parametrize("keys", [{"unit": "MW"}, {"flip_sign": True}, {"format": "hivemq"}])
def test_an_input_that_would_misread_the_replay_is_refused(keys):
    with pytest.raises(InputError, match="would misread"):
        topics_of(SiteSettings(**site(inputs=[{"topic": "t"} | keys])), SERIES)


def test_a_replay_needs_no_settings_and_keeps_to_its_speed(tmp_path):
    rows = "".join(f"{issue_time(row)},{100 + row}\n" for row in range(4))
    (tmp_path / "history.csv").write_text(f"timestamp,power_kw\n{rows}")
    with any_broker(tmp_path) as broker, Peer(broker.url, subscribe="t") as peer:
        arrivals = []
        peer.client.on_message = lambda *_: arrivals.append(time.monotonic())
        flags = ("--url", broker.url, "--topic", "t", "--speed", 2 * STEP, "--wait", "0s")
        result = streamcast("replay", "history.csv", *flags, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        wait_for(lambda: len(arrivals) == 4)
    assert arrivals[-1] - arrivals[0] > 0.5
    assert "no daemon is seen" in result.stderr
