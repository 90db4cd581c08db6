"""Readings that wait until others show whether their time is right."""

import json
from typing import NamedTuple

from streamcast.ingest.alignment.clocks import JITTER_SECONDS, TELLING_SECONDS
from streamcast.ingest.alignment.sources import SAMPLE_LIFE_STEPS, Source
from streamcast.ingest.readings import HoldVerdict, Notice, Reading
from streamcast.ingest.settings import FeedSettings

MAX_SIGNALS = 2000
CONFIRMING_STAMPS = 3
MAX_WAITING = 5000
JITTER_SHARE = 0.05
RECENT_REPEATS = 100
"""Among so many of a source's readings, one that is delivered again is recognised."""


class EarlyReadings:
    """Each side signal's latest, until the site's own quantity has said when its time begins."""

    def __init__(self, saved: bytes | None) -> None:
        rows = json.loads(saved) if saved else []
        self._latest: dict[tuple[int, str], tuple[int, float]] = {
            tuple(signal): tuple(reading) for signal, reading in rows
        }
        self.changed = False

    def add(self, reading: Reading, second: int) -> None:
        signal = reading.input, reading.name
        if signal in self._latest:
            is_wanted = reading.time is None or second >= self._latest[signal][0]
        else:
            is_wanted = len(self._latest) < MAX_SIGNALS
        if is_wanted:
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


class ForwardJump:
    """Under the event clock, readings far ahead wait here until they prove to be a real gap.

    A wrong stamp is followed by ordinary readings; after a gap, the stamps go on rising.
    """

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


class Waiting(NamedTuple):
    reading: Reading
    second: int
    came_at: float


class BackwardJump:
    """Tells corrections of closed intervals from a gateway whose clock was set back.

    After a correction, readings go on where they were. After a jump, they cover the time up to the
    present again, in order, and under the wall clock they keep their distance from it.
    """

    def __init__(self, settings: FeedSettings, saved: bytes | None) -> None:
        self._step = settings.step_seconds
        self._settled_seconds = 2 * self._step + settings.grace
        rows, jumped = json.loads(saved) if saved else ([], [])
        self._waiting = {
            number: [Waiting(Reading(*reading), *times) for reading, *times in held]
            for number, held in rows
        }
        """By source."""
        self._jumped: dict[int, int] = dict(jumped)
        """By source: the second that it went back to."""
        self.is_watching = bool(rows or jumped)
        self.changed = False

    def watches(self, source: Source) -> bool:
        return source.number in self._waiting or source.number in self._jumped

    def hold(self, source: Source, new: Waiting, end: int) -> bool:
        """Says whether the source has jumped. `end` is that of the closed intervals."""
        if source.number in self._jumped:
            return True
        waiting = self._waiting.setdefault(source.number, [])
        if any(each.reading == new.reading for each in waiting[-RECENT_REPEATS:]):
            return False
        waiting.append(new)
        self.is_watching = self.changed = True
        if self.keeps_distance(source, new.second, new.came_at):
            return True
        return new.second >= end - self._step and self._steps_in_order(waiting) >= CONFIRMING_STAMPS

    def keeps_distance(self, source: Source, second: int, now: float) -> bool:
        """Whether a later reading is just as far behind the clock as the first that waits."""
        if (waiting := self._waiting.get(source.number)) is None:
            return False
        elapsed, advance = now - waiting[0].came_at, second - waiting[0].second
        leeway_seconds = JITTER_SECONDS + JITTER_SHARE * elapsed
        return elapsed >= TELLING_SECONDS and abs(elapsed - advance) <= leeway_seconds

    def confirm(self, source: Source) -> int:
        """It has jumped, so what waits is not to count. Gives the second that it went back to."""
        if dropped := self._take([source.number]):
            self._jumped[source.number], self.is_watching = dropped[0].second, True
        return self._jumped[source.number]

    def release(self, source: Source) -> list[Waiting]:
        """The source is in the present, so what it sent for the past were corrections."""
        self.changed |= self._jumped.pop(source.number, None) is not None
        return self._take([source.number])

    def take_settled(self, now: float) -> list[Waiting]:
        """A gateway whose clock had jumped would have gone on sending."""
        since = now - self._settled_seconds
        return self._take([n for n, held in self._waiting.items() if held[-1].came_at < since])

    def take_overflow(self) -> list[Waiting]:
        """So many at once are a burst of late data."""
        is_full = sum(map(len, self._waiting.values())) > MAX_WAITING
        return self._take([*self._waiting] if is_full else [])

    def save(self) -> bytes:
        self.changed = False
        return json.dumps([[*self._waiting.items()], [*self._jumped.items()]]).encode()

    def _take(self, numbers: list[int]) -> list[Waiting]:
        taken = [each for number in numbers for each in self._waiting.pop(number, ())]
        self.changed |= bool(taken)
        self.is_watching = bool(self._waiting or self._jumped)
        return taken

    def _steps_in_order(self, waiting: list[Waiting]) -> int:
        """How many steps the newest readings span without a gap or a turn."""
        first = last = waiting[-1].second
        for _, second, _ in reversed(waiting[:-1]):
            if not 0 < first - second <= SAMPLE_LIFE_STEPS * self._step:
                break
            first = second
        return (last - first) // self._step + 1
