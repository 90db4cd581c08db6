"""Kills the daemon at random moments, and compares the result with an undisturbed run.

The plant has every input: turbines, wind speed, weather, and readings finer than the step.
Each kill takes about three seconds.
"""

import random
import sqlite3
import sys
import time
from contextlib import closing

from benchmarks.rig import arguments, rig
from streamcast.daemon.replay.script import script, topics_of
from streamcast.daemon.settings import SiteSettings
from tests.support import plant
from tests.support.daemon import issue_time

DAYS_PER_KILL = 0.5


def run(kills, disturbed):
    """The forecasts as they arrived, and the events that were stored."""
    series, site = plant.series(min(56, kills * DAYS_PER_KILL)), SiteSettings(**plant.SITE)
    lines = list(script(series, topics_of(site, series), site))
    chance = random.Random(0)
    with rig(sites=[plant.SITE]) as (daemon, peer):

        def send(part):
            for line in part:
                peer.send(line.topic, line.payload)

        daemon.start()
        for kill in range(kills):
            part = lines[kill * len(lines) // kills : (kill + 1) * len(lines) // kills]
            seen = len(peer.forecasts())
            send(part[: len(part) // 4])
            # Mostly while readings and forecasts flow; otherwise while it starts and recovers.
            is_working = not disturbed or chance.random() < 0.8
            if is_working:
                daemon.wait_for(lambda seen=seen: len(peer.forecasts()) > seen)
            send(part[len(part) // 4 :])
            if disturbed:
                time.sleep(chance.uniform(0, 0.15 if is_working else 3))
                daemon.kill()
                daemon.start(ready=False)
        peer.wait_for_forecast(issued_at=issue_time(len(series.values)))
        daemon.stop()
        with closing(sqlite3.connect(daemon.state_dir / "streamcast.db")) as database:
            events = database.execute("SELECT body FROM events ORDER BY position").fetchall()
        return peer.forecasts(), events, len(lines)


def main():
    kills = arguments(__doc__, 100, "kills").parse_args().size
    expected, expected_events, messages = run(kills, disturbed=False)
    arrived, events, _ = run(kills, disturbed=True)
    distinct = plant.without_repeats(arrived)
    equal = sum(ours == theirs for ours, theirs in zip(distinct, expected, strict=False))
    print(f"{kills} kills during {messages:,} messages")
    print(f"stored intervals and weather runs equal: {events == expected_events} ({len(events):,})")
    print(f"forecasts equal: {equal:,} of {len(expected):,}")
    print(f"forecasts sent twice, unchanged: {len(arrived) - len(distinct):,}")
    return distinct != expected or events != expected_events


if __name__ == "__main__":
    sys.exit(main())
