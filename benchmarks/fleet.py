"""Many trained sites in one process: the time until all have answered an interval, and the memory.

All sites refit at the same interval, which is the worst case. It takes about two minutes.
"""

import json
import time

from benchmarks.rig import arguments, peak_megabytes, power_kw, processor_seconds, rig
from streamcast.daemon.importing import add_history, train
from streamcast.daemon.settings import load_settings
from streamcast.daemon.sites.follower import Follower
from streamcast.daemon.store.journal import Journal
from streamcast.daemon.store.store import Store
from streamcast.engine.events import Interval
from tests.support import farm
from tests.support.daemon import readings, site

HISTORY_STEPS = 14 * farm.STEPS_PER_DAY - 2
STEPS = 40
"""Enough for two refits."""


def train_all(settings, values):
    """Train one site, and give the others copies of its checkpoint."""
    history = [Interval(farm.START + row * farm.STEP, value) for row, value in enumerate(values)]
    with Store(settings.state_dir) as store:
        first, *others = (Journal(store, site.id, site) for site in settings.sites)
        add_history(first, history)
        list(train(Follower(first, settings.sites[0], settings)))
        for journal in others:
            add_history(journal, history[-1:])
            position = journal.history_position()
            journal.save_checkpoint(first.checkpoint()._replace(position=position))


def main():
    count = arguments(__doc__, 200, "sites").parse_args().size
    names = [f"farm{number}" for number in range(count)]
    values = power_kw(HISTORY_STEPS + STEPS)
    with rig("streamcast/+/forecast", sites=[site(name) for name in names]) as (daemon, peer):
        train_all(load_settings(daemon.config), values[:HISTORY_STEPS])
        arrived = []
        peer.client.on_message = lambda _client, _data, message: arrived.append(message.payload)

        def answer(message):
            """The time, and the daemon's processor time, until every site has answered."""
            arrived.clear()
            began, used = time.monotonic(), processor_seconds(daemon)
            for name in names:
                peer.send(f"scada/{name}/power", message)
            daemon.wait_for(lambda: len(arrived) == count)
            seconds = time.monotonic() - began, processor_seconds(daemon) - used
            assert all(json.loads(payload)["status"] == "ok" for payload in arrived)
            return seconds

        first, *messages = readings(values)[HISTORY_STEPS:]
        began = time.monotonic()
        daemon.start()
        answer(first)
        print(f"{count} sites answer {time.monotonic() - began:.1f} s after the process starts")
        times = sorted(answer(message) for message in messages)
        for name, (seconds, used) in (("median", times[len(times) // 2]), ("worst", times[-1])):
            print(f"{name} interval: {seconds:.2f} s ({used:.2f} s of processor time)")
        began = time.monotonic()
        size = len(daemon.get("/metrics")[1])
        print(f"/metrics: {size / 1e6:.1f} MB in {time.monotonic() - began:.2f} s")
        print(f"peak memory: {peak_megabytes(daemon):.0f} MB")
        began = time.monotonic()
        print(f"stopped with status {daemon.stop()} in {time.monotonic() - began:.1f} s")


if __name__ == "__main__":
    main()
