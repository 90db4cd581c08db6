"""The time from publishing the reading that completes an interval to receiving its forecast.

It is measured with refits, and again while the model is rebuilt from a year of history. A bare trip
through the broker is timed beside it. It takes about three minutes.
"""

import json
import queue
import signal
import time
from pathlib import Path

import numpy as np

from benchmarks.rig import arguments, of_checkout, peak_megabytes, power_kw, processor_seconds, rig
from streamcast.engine.events import Interval
from streamcast.settings.config import load_settings
from streamcast.store.importing import add_history
from streamcast.store.journal import Journal
from streamcast.store.store import Store
from tests.support import farm
from tests.support.daemon import TOPIC, issue_time, readings, site

WARM_UP_STEPS = 14 * farm.STEPS_PER_DAY
REBUILT_STEPS = 365 * farm.STEPS_PER_DAY


class Stopwatch:
    def __init__(self, peer, pause_seconds):
        self._peer, self._pause_seconds, self._arrivals = peer, pause_seconds, queue.SimpleQueue()
        peer.client.on_message = lambda _client, _data, message: self._arrivals.put(
            (time.perf_counter(), message.payload)
        )

    def trip(self, topic, message):
        """The milliseconds until the answer, and the answer."""
        time.sleep(self._pause_seconds if topic == TOPIC else 0.005)
        began = time.perf_counter()
        self._peer.send(topic, message)
        arrived_at, payload = self._arrivals.get(timeout=60)
        return 1000 * (arrived_at - began), json.loads(payload)


def measure(steps, pause_seconds, checkout=None):
    """Lists of milliseconds, by what they are of."""
    messages = readings(power_kw(WARM_UP_STEPS + 2 * steps))
    with rig(subscribe="streamcast/north/#", **of_checkout(checkout)) as (daemon, peer):
        daemon.start()
        peer.publish(TOPIC, *messages[:WARM_UP_STEPS])
        peer.wait_for_forecast(issued_at=issue_time(WARM_UP_STEPS))
        watch, times = Stopwatch(peer, pause_seconds), {"reading to forecast": [], "bare trip": []}
        used = processor_seconds(daemon)
        for message in messages[WARM_UP_STEPS:-steps]:
            times["reading to forecast"].append(watch.trip(TOPIC, message)[0])
            times["bare trip"].append(watch.trip("streamcast/north/echo", message)[0])
        milliseconds = 1000 * (processor_seconds(daemon) - used) / steps
        print(f"{checkout or 'this version'}: {milliseconds:.1f} ms of processor time a forecast")
        if not checkout:
            times["during a rebuild"] = during_rebuilds(daemon, watch, messages[-steps:])
            print(f"peak memory {peak_megabytes(daemon):.0f} MB")
        return times


def during_rebuilds(daemon, watch, messages):
    """The daemon's own, which share its interpreter. A new seed starts each next one."""
    settings, first = load_settings(daemon.config), farm.START - REBUILT_STEPS * farm.STEP
    year = [Interval(first + row * farm.STEP, v) for row, v in enumerate(power_kw(REBUILT_STEPS))]
    with Store(settings.state_dir, shared=True) as store:
        add_history(Journal(store, "north", settings.sites[0]), year)
    times = []
    for seed, message in enumerate(messages, 1):
        milliseconds, forecast = watch.trip(TOPIC, message)
        if "rebuilding" in forecast["reasons"]:
            times.append(milliseconds)
        else:
            daemon.configure(sites=[site(seed=seed)])
            daemon.process.send_signal(signal.SIGHUP)
            time.sleep(1)
    return times


def main():
    parser = arguments(__doc__, 1000, "forecasts")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="time this version too")
    parser.add_argument(
        "--pause",
        type=float,
        default=0.05,
        help="seconds between readings; with less than a refit takes, some wait for one (0.05)",
    )
    args = parser.parse_args()
    times = measure(args.size, args.pause)
    if args.against:
        times[str(args.against)] = measure(args.size, args.pause, args.against)[
            "reading to forecast"
        ]
    print(f"{'ms':<24}{'median':>8}{'p99':>8}{'worst':>8}{'count':>8}")
    for name, column in times.items():
        figures = "".join(f"{t:>8.1f}" for t in np.percentile(column, [50, 99, 100]))
        print(f"{name:<24}{figures}{len(column):>8}")


if __name__ == "__main__":
    main()
