"""Many trained sites in one process: the time until all have answered an interval, and the memory.

All sites refit after the same interval. Each interval waits until the daemon is at rest, as it
would be after minutes. For 200 sites it takes about two minutes.
"""

import json
import signal
import time

import psutil

from benchmarks.rig import arguments, peak_megabytes, power_kw, processor_seconds, rig
from streamcast.daemon.importing import add_history
from streamcast.daemon.sites.rebuild import Rebuild
from streamcast.demo.embedded_broker import HOST
from streamcast.engine.events import Interval
from streamcast.settings.config import load_settings
from streamcast.store.journal import Journal
from streamcast.store.store import Store
from tests.support import farm
from tests.support.daemon import readings, site

HISTORY_STEPS = 14 * farm.STEPS_PER_DAY - 2
STEPS = 8
"""A refit falls due after the second."""


def train_all(settings, values):
    """Train one site, and give the others copies of its checkpoint."""
    history = [Interval(farm.START + row * farm.STEP, value) for row, value in enumerate(values)]
    with Store(settings.state_dir) as store:
        first, *others = (Journal(store, site.id, site) for site in settings.sites)
        add_history(first, history)
        list(Rebuild(first, settings.sites[0], settings, "it is new").steps())
        trained = first.checkpoints.load()
        with store.transaction():
            for journal in others:
                add_history(journal, history[-1:])
                journal.checkpoints.save(trained)


def seconds_until_at_rest(daemon):
    began, used = time.monotonic(), -1
    while (now_used := processor_seconds(daemon)) - used > 0.25:
        used = now_used
        time.sleep(1)
    return time.monotonic() - began - 1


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

        began = time.monotonic()
        daemon.start()
        seconds_until_at_rest(daemon)
        print(f"{count:,} sites are loaded {time.monotonic() - began:.0f} s after the start")
        times, rests = [], []
        for message in readings(values)[HISTORY_STEPS:]:
            times.append(answer(message))
            rests.append(seconds_until_at_rest(daemon))
        times.sort()
        for name, (seconds, used) in (("median", times[len(times) // 2]), ("worst", times[-1])):
            print(f"{name} interval: {seconds:.2f} s ({used:.2f} s of processor time)")
        print(f"refits and checkpoints after an interval: up to {max(rests):.0f} s")
        print(f"threads: {psutil.Process(daemon.process.pid).num_threads()}")
        peak = peak_megabytes(daemon)
        for reloads, detail in enumerate(("summary", "full"), 1):
            daemon.configure(metrics={"listen": f"{HOST}:{daemon.port}", "detail": detail})
            daemon.process.send_signal(signal.SIGHUP)
            daemon.wait_for(lambda n=reloads: daemon.log().count("reloaded the settings") == n)
            seconds_until_at_rest(daemon)
            began = time.monotonic()
            size = len(daemon.get("/metrics")[1])
            print(f"/metrics, {detail}: {size / 1e6:.1f} MB in {time.monotonic() - began:.2f} s")
        print(f"peak memory: {peak:.0f} MB, and {peak_megabytes(daemon):.0f} MB with the scrapes")
        began = time.monotonic()
        print(f"stopped with status {daemon.stop()} in {time.monotonic() - began:.1f} s")


if __name__ == "__main__":
    main()
