"""Memory, descriptors, processor time and the store's size over a long replay of one site.

A year at 10-minute steps takes about four minutes. For ten times the window, try `120 --step 1min`.
"""

import numpy as np
import psutil

from benchmarks.rig import arguments, peak_megabytes, power_kw, processor_seconds, rig
from streamcast.times import DAY, parse_duration
from tests.support import farm
from tests.support.daemon import TOPIC, readings, site

PARTS = 12
BURST = 500


def main():
    parser = arguments(__doc__, 365, "days")
    parser.add_argument("--step", default="10min")
    args = parser.parse_args()
    step = parse_duration(args.step)
    times = np.arange(0, args.size * DAY, step)
    known = np.arange(0, args.size * DAY, farm.STEP)
    power = np.interp(times, known, power_kw(len(known)))
    messages = readings(power, step=step)
    # A missing reading has no message, but its step still gets a forecast.
    forecasts_due = np.flatnonzero(np.isfinite(power)) + 1
    with rig("streamcast/+/forecast", sites=[site(step=args.step)]) as (daemon, peer):
        arrived = []
        peer.client.on_message = lambda *_: arrived.append(None)
        process = psutil.Process(daemon.start().process.pid)
        print("  day  memory MB  descriptors  threads  processor ms/step  store MB")
        for part in np.array_split(np.arange(len(messages)), PARTS):
            used = processor_seconds(daemon)
            for rows in np.array_split(part, -(-len(part) // BURST)):
                peer.publish(TOPIC, *(messages[row] for row in rows))
                daemon.wait_for(lambda due=forecasts_due[rows[-1]]: len(arrived) >= due)
            milliseconds = 1000 * (processor_seconds(daemon) - used) / len(part)
            print(
                f"{len(arrived) * step / DAY:>5.0f}{process.memory_info().rss / 1e6:>11.0f}"
                f"{process.num_fds():>13}{process.num_threads():>9}{milliseconds:>19.2f}"
                f"{daemon.metric('store_size_bytes') / 1e6:>10.1f}",
                flush=True,
            )
        print(f"{len(arrived):,} forecasts; peak memory {peak_megabytes(daemon):.0f} MB")


if __name__ == "__main__":
    main()
