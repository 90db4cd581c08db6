"""Readings of side signals that come before a site's time has begun."""

import json

from streamcast.ingest.readings import HoldVerdict, Notice, Reading

MAX_SIGNALS = 2000


class Prelude:
    """Keeps each signal's latest. Only the site's own quantity may say when its time begins."""

    def __init__(self, saved: bytes | None) -> None:
        rows = json.loads(saved) if saved else []
        self._latest: dict[tuple[int, str], tuple[int, float]] = {
            tuple(signal): tuple(reading) for signal, reading in rows
        }
        self.changed = False

    def add(self, reading: Reading, second: int) -> None:
        signal = reading.input, reading.name
        if signal in self._latest or len(self._latest) < MAX_SIGNALS:
            self._latest[signal] = second, reading.value
            self.changed = True

    def judge(self, notice: Notice) -> None:
        if notice.verdict is HoldVerdict.DEAD:
            self._latest = {
                (number, name): reading
                for (number, name), reading in self._latest.items()
                if not (number == notice.input and notice.concerns(name))
            }
            self.changed = True

    def release(self, until: int) -> list[tuple[Reading, int]]:
        latest, self._latest, self.changed = self._latest, {}, True
        return [
            (Reading(*signal, second, value), second)
            for signal, (second, value) in latest.items()
            if second <= until
        ]

    def save(self) -> bytes:
        self.changed = False
        return json.dumps(list(self._latest.items())).encode()
