"""Lets each weather run through once, however often the broker delivers it."""

import json
from zlib import crc32

from streamcast.engine.events import WeatherRun
from streamcast.ingest.readings import WeatherReport

REMEMBERED_RUNS = 64


class WeatherRuns:
    def __init__(self, saved: bytes | None) -> None:
        self._seen: list[int] = json.loads(saved) if saved else []
        self.changed = False

    def admit(self, report: WeatherReport, now: int) -> list[WeatherRun]:
        checksum = crc32(repr(report).encode())
        if checksum in self._seen:
            return []
        self._seen = [*self._seen, checksum][-REMEMBERED_RUNS:]
        self.changed = True
        return [WeatherRun(report.issued_at or now, report.valid_at, report.wind_ms)]

    def save(self) -> bytes:
        self.changed = False
        return json.dumps(self._seen).encode()
