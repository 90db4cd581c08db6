"""Under the event clock, readings far ahead wait here until they prove to be a real gap."""

import json

from streamcast.ingest.readings import Reading

CONFIRMING_STAMPS = 3
MAX_WAITING = 5000


class Quarantine:
    """A wrong stamp is followed by ordinary readings; after a gap, the stamps go on rising."""

    def __init__(self, max_jump_seconds: int, saved: bytes | None) -> None:
        self._max_jump = max_jump_seconds
        self._rising: list[int] = []
        self._waiting: dict[tuple[int, str, int], float] = {}
        if saved:
            self._rising, rows = json.loads(saved)
            self._waiting = {tuple(key): value for key, value in rows}
        self.changed = False

    def add(self, reading: Reading, second: int, moves_time: bool) -> bool:
        """Says whether the leap is now confirmed."""
        if len(self._waiting) >= MAX_WAITING:
            del self._waiting[next(iter(self._waiting))]
        self._waiting[reading.input, reading.name, second] = reading.value
        self.changed = True
        if not moves_time:
            return False
        # A stamp that the next one falls far short of was wrong after all.
        rising = [at for at in self._rising[-MAX_WAITING:] if at <= second + self._max_jump]
        self._rising = rising
        if rising and second <= rising[-1]:
            return False
        rising.append(second)
        return len(rising) >= CONFIRMING_STAMPS and second - rising[-2] <= self._max_jump

    def release(self) -> tuple[int, list[tuple[Reading, int]]]:
        """Where the readings resume, and all that have waited, oldest first."""
        resume_at = self._rising[0]
        waiting = sorted(self._waiting.items(), key=lambda row: row[0][2])
        self.clear()
        return resume_at, [(Reading(*key, value), key[2]) for key, value in waiting]

    def clear(self) -> None:
        if self._waiting:
            self._rising, self._waiting, self.changed = [], {}, True

    def save(self) -> bytes:
        self.changed = False
        return json.dumps([self._rising, list(self._waiting.items())]).encode()
