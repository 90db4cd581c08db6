"""Many trained sites in one process: the time until all have answered an interval, and the memory.

All sites refit after the same interval. Each interval waits until the daemon is at rest, as it
would be after minutes. For 200 sites it takes about two minutes.
"""

import json
import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import psutil

from benchmarks.rig import arguments, of_checkout, peak_megabytes, power_kw, processor_seconds, rig
from streamcast.demo.embedded_broker import HOST
from tests.support import farm
from tests.support.daemon import readings, site

HISTORY_STEPS = 14 * farm.STEPS_PER_DAY - 2
STEPS = 8
"""A refit falls due after the second."""


def train_all(daemon, names, values, checkout):
    """Import one site's history, and give the others its checkpoint and its last interval."""
    history, other = daemon.config.with_name("history.csv"), of_checkout(checkout)
    rows = [f"{row['timestamp']},{row['power_kw']}\n" for row in readings(values)]
    history.write_text("timestamp,power_kw\n" + "".join(rows))
    program = [sys.executable, *other.get("command", ("-m", "streamcast"))]
    command = [*program, "import", names[0], history, "--config", daemon.config]
    subprocess.run(command, env=os.environ | other.get("env", {}), check=True, capture_output=True)
    with closing(sqlite3.connect(daemon.state_dir / "streamcast.db")) as database, database:
        for table in ("sites", "capacities", "checkpoints", "events"):
            query = f"SELECT * FROM {table} WHERE site = ? ORDER BY rowid DESC LIMIT 1"
            cursor = database.execute(query, names[:1])
            row = dict(
                zip([each[0] for each in cursor.description], cursor.fetchone(), strict=True)
            )
            row |= {"position": None} if table == "events" else {}
            database.executemany(
                f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})",
                ([*(row | {"site": name}).values()] for name in names[1:]),
            )


def seconds_until_at_rest(daemon):
    """By whether a thread wants a processor, since on a busy machine it may seldom get one."""
    began, busy_samples, tasks = time.monotonic(), 10, Path(f"/proc/{daemon.process.pid}/task")
    while busy_samples > 6:
        busy_samples = 0
        for _ in range(10):
            time.sleep(0.1)
            busy_samples += any(") R " in stat.read_text() for stat in tasks.glob("*/stat"))
    return time.monotonic() - began - 1


def measure(count, checkout):
    """Prints all figures. Gives the median interval's seconds and processor time, and the peak."""
    print(f"{checkout or 'this version'}:")
    names = [f"farm{number}" for number in range(count)]
    values = power_kw(HISTORY_STEPS + STEPS)
    sites = [site(name) for name in names]
    with rig("streamcast/+/forecast", sites=sites, **of_checkout(checkout)) as (daemon, peer):
        train_all(daemon, names, values[:HISTORY_STEPS], checkout)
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
    return *times[len(times) // 2], peak


def main():
    parser = arguments(__doc__, 200, "sites")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="time this version too")
    args = parser.parse_args()
    ours = measure(args.size, None)
    if args.against:
        ratios = [a / b for a, b in zip(ours, measure(args.size, args.against), strict=True)]
        print(
            "ours over theirs: {:.2f} in time, {:.2f} in processor time, {:.2f} in memory".format(
                *ratios
            )
        )


if __name__ == "__main__":
    main()
