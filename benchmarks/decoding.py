"""Messages a second through decoding and alignment, beside `json.loads` alone; and the memory.

Run as `python -m benchmarks.decoding`.
"""

import json
import time
import tracemalloc

from streamcast.ingest.alignment.aligner import Aligner
from streamcast.ingest.payloads.decoder import Decoder
from streamcast.ingest.readings import Reading
from streamcast.ingest.settings import FeedSettings
from streamcast.times import DAY, WEEK, format_time

START = 1388534400
MESSAGES = 60_000
MESSAGES_IN_A_COMMIT = 100


def feed(readings: str, turbines: int) -> FeedSettings:
    inputs = [{"topic": "t/+", "count": turbines}]
    return FeedSettings.model_validate(
        {"capacity_kw": 8200, "readings": readings, "inputs": inputs}
    )


def rates(readings: str, turbines: int) -> tuple[float, float]:
    settings = feed(readings, turbines)
    decoder, aligner = Decoder({"site": settings}), Aligner(settings, "event")
    spacing = 1 if readings == "samples" else settings.step_seconds
    traffic = []
    for number in range(MESSAGES):
        row, turbine = divmod(number, turbines)
        message = {"timestamp": format_time(START + row * spacing), "power_kw": number % 97 / 3}
        traffic.append((f"t/{turbine}", json.dumps(message).encode()))
    began = time.process_time()
    for _, payload in traffic:
        json.loads(payload)
    parsed, now = time.process_time(), time.time()
    for number, (topic, payload) in enumerate(traffic):
        assert aligner.add(decoder.decode(topic, payload, False, now)["site"], now).accepted
        if number % MESSAGES_IN_A_COMMIT == 0:
            aligner.take_changes()
    return MESSAGES / (time.process_time() - parsed), MESSAGES / (parsed - began)


def megabytes_by_day() -> list[float]:
    """What one site's aligner holds over a week and two days at 1 Hz."""
    tracemalloc.start()
    aligner, sizes = Aligner(feed("samples", 1), "event"), []
    for minute in range(START, START + WEEK + 2 * DAY, 60):
        aligner.add([Reading(0, "", minute + n, n) for n in range(60)], time.time())
        aligner.take_changes()
        if (minute + 60) % DAY == 0:
            sizes.append(round(tracemalloc.get_traced_memory()[0] / 1e6, 2))
    return sizes


def main() -> None:
    for readings, turbines in (("samples", 1), ("samples", 20), ("averages", 20), ("averages", 1)):
        rate, bare = rates(readings, turbines)
        print(f"{readings:8} of {turbines:2}: {rate:7,.0f}/s, {rate / bare:.1%} of json.loads")
    print("MB after each day at 1 Hz:", *megabytes_by_day())


if __name__ == "__main__":
    main()
