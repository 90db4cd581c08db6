"""What HTTP clients that ask without pause do to the forecasts and to a health check.

Each kind of crowd runs in a process of its own. It takes about two minutes.
"""

import multiprocessing
import queue
import threading
import time
from contextlib import contextmanager, suppress
from http.client import HTTPException

import numpy as np

from benchmarks.rig import arguments, power_kw, processor_seconds, rig
from tests.support import farm
from tests.support.client import ask
from tests.support.daemon import TOPIC, issue_time, readings

CLIENTS = 16
WARM_UP_STEPS = 14 * farm.STEPS_PER_DAY
PATHS = (None, "/api/v1/sites/north/forecasts?format=csv", "/", "/metrics", "/healthz")


def ask_forever(port, path):
    while True:
        with suppress(OSError, HTTPException):
            ask(port, path)


def run_clients(port, path):
    for _ in range(CLIENTS if path else 0):
        threading.Thread(target=ask_forever, args=(port, path), daemon=True).start()
    threading.Event().wait()


@contextmanager
def crowd(port, path):
    process = multiprocessing.get_context("spawn").Process(target=run_clients, args=(port, path))
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()


def main():
    steps = arguments(__doc__, 300, "forecasts for each crowd").parse_args().size
    messages = iter(readings(power_kw(WARM_UP_STEPS + steps * len(PATHS))))
    with rig(subscribe="streamcast/north/forecast") as (daemon, peer):
        daemon.start()
        peer.publish(TOPIC, *(next(messages) for _ in range(WARM_UP_STEPS)))
        peer.wait_for_forecast(issued_at=issue_time(WARM_UP_STEPS))
        arrivals = queue.SimpleQueue()
        peer.client.on_message = lambda *_: arrivals.put(time.perf_counter())

        def milliseconds():
            time.sleep(0.03)
            began = time.perf_counter()
            peer.send(TOPIC, next(messages))
            arrived = arrivals.get(timeout=60)
            assert ask(daemon.port, "/healthz").status == 200
            return 1000 * (arrived - began), 1000 * (time.perf_counter() - arrived)

        print(
            f"{f'{CLIENTS} clients ask for':<42}{'forecast, ms':>16}{'health, ms':>16}{'cores':>7}"
        )
        print(" " * 42 + f"{'median':>8}{'p99':>8}" * 2)
        for path in PATHS:
            with crowd(daemon.port, path):
                time.sleep(3)  # for the crowd to start
                began, spent = time.monotonic(), processor_seconds(daemon)
                times = np.percentile([milliseconds() for _ in range(steps)], [50, 99], axis=0)
                cores = (processor_seconds(daemon) - spent) / (time.monotonic() - began)
            figures = "".join(f"{figure:>8.1f}" for figure in times.T.ravel())
            print(f"{path or 'nothing':<42}{figures}{cores:>7.2f}")


if __name__ == "__main__":
    main()
