"""The time from publishing the reading that completes an interval to receiving its forecast.

Refits are included. A bare trip through the broker is timed beside it. It takes about a minute.
"""

import queue
import time

import numpy as np

from benchmarks.rig import arguments, peak_megabytes, power_kw, rig
from tests.support import farm
from tests.support.daemon import TOPIC, issue_time, readings

WARM_UP_STEPS = 14 * farm.STEPS_PER_DAY


def main():
    steps = arguments(__doc__, 2000, "forecasts").parse_args().size
    messages = readings(power_kw(WARM_UP_STEPS + steps))
    with rig(subscribe="streamcast/north/#") as (daemon, peer):
        daemon.start()
        peer.publish(TOPIC, *messages[:WARM_UP_STEPS])
        peer.wait_for_forecast(issued_at=issue_time(WARM_UP_STEPS))
        arrivals = queue.SimpleQueue()
        peer.client.on_message = lambda *_: arrivals.put(time.perf_counter())

        def milliseconds(topic, message):
            time.sleep(0.005)
            began = time.perf_counter()
            peer.send(topic, message)
            return 1000 * (arrivals.get(timeout=60) - began)

        times = [
            (milliseconds(TOPIC, message), milliseconds("streamcast/north/echo", message))
            for message in messages[WARM_UP_STEPS:]
        ]
        print(f"{'ms':<20}{'median':>8}{'p99':>8}{'worst':>8}")
        for name, column in zip(
            ("reading to forecast", "bare trip"), np.transpose(times), strict=True
        ):
            print(
                f"{name:<20}" + "".join(f"{t:>8.1f}" for t in np.percentile(column, [50, 99, 100]))
            )
        print(f"{len(times):,} forecasts; peak memory {peak_megabytes(daemon):.0f} MB")


if __name__ == "__main__":
    main()
