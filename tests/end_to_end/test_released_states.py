"""A state that any release has stored opens whole: its history, its model and its open interval.

Before releasing a new format, add its sample with `python -m tests.end_to_end.test_released_states`
and leave the earlier ones as they are. If forecasts differ after a change to the models, their
checkpoints no longer mean the same: raise STATE_VERSION.
"""

import lzma
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from streamcast.daemon.replay.script import script, topics_of
from streamcast.daemon.settings import SiteSettings
from streamcast.daemon.store import schema
from streamcast.daemon.store.database import FILE_NAME
from streamcast.evaluation.backtest import run_backtest
from streamcast.times import DAY, MINUTE
from tests.support import farm, plant
from tests.support.broker import Peer, any_broker
from tests.support.daemon import DaemonProcess, issue_time

SERIES, SITE = plant.series(days=4), SiteSettings(**plant.SITE)
LINES = list(script(SERIES, topics_of(SITE, SERIES), SITE))
STORED_STEPS = 3 * DAY // SITE.step_seconds
STORED_LINES = sum(line.time <= farm.START + 3 * DAY + 10 * MINUTE for line in LINES)
"""Into the interval that follows the stored steps."""


def sample_path(version):
    return Path(__file__).with_name("released_states") / f"format-{version}.db.xz"


def rows_of(state_dir, table):
    with closing(sqlite3.connect(state_dir / FILE_NAME)) as database:
        return database.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def send(peer, lines):
    for line in lines:
        peer.publish(line.topic, line.payload)


@pytest.mark.parametrize("version", range(1, schema.VERSION + 1))
def test_the_daemon_goes_on_from_a_released_state(tmp_path, broker, peer, version):
    daemon = DaemonProcess(tmp_path, broker.url, sites=[plant.SITE])
    daemon.state_dir.mkdir()
    (daemon.state_dir / FILE_NAME).write_bytes(lzma.decompress(sample_path(version).read_bytes()))
    with daemon:
        send(peer, LINES[STORED_LINES:])
        peer.wait_for_forecast(issued_at=issue_time(len(SERIES.values)))
        assert daemon.stop() == 0
        assert "damaged" not in daemon.log()

    expected = run_backtest(SERIES, SITE).mean
    means = [[point["mean"] for point in message["points"]] for message in peer.forecasts()]
    # The sample was computed on another processor, whose last digits differ.
    np.testing.assert_allclose(means, expected[STORED_STEPS:], atol=1e-4 * farm.CAPACITY_KW)
    assert rows_of(daemon.state_dir, "forecasts") == len(expected)


def write_sample():
    with (
        tempfile.TemporaryDirectory() as directory,
        any_broker(Path(directory), "max_queued_messages 0") as broker,
        Peer(broker.url) as peer,
        DaemonProcess(Path(directory), broker.url, sites=[plant.SITE]) as daemon,
    ):
        send(peer, LINES[:STORED_LINES])
        readings = sum(line.topic != SITE.weather.topic for line in LINES[:STORED_LINES])
        daemon.wait_for(lambda: daemon.metric("readings_total") >= readings)
        daemon.wait_for(lambda: len(peer.forecasts()) == STORED_STEPS)
        daemon.stop()
        with sample_path(schema.VERSION).open("xb") as sample:
            sample.write(lzma.compress((daemon.state_dir / FILE_NAME).read_bytes()))


if __name__ == "__main__":
    write_sample()
