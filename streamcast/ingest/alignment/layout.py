"""Carries an aligner's saved state across a change of its site's settings."""

import json
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple, Self

from streamcast.ingest.alignment.buckets import Buckets, Lane
from streamcast.ingest.alignment.news import NOTE_KEYS
from streamcast.ingest.alignment.sources import sources_by_input
from streamcast.ingest.alignment.timeline import Position
from streamcast.ingest.readings import Changes
from streamcast.ingest.settings import FeedSettings


class InputLayout(NamedTuple):
    """One input. While all of this is the same, its saved readings keep their meaning."""

    meaning: str
    sources: int
    is_main: bool
    place: str = ""
    """Where in a message it is found. State of format 1 does not say."""

    def continues(self, former: Self) -> bool:
        return former in (self, self._replace(place=""))


class Layout(NamedTuple):
    step_seconds: int
    signals: list[InputLayout]

    @classmethod
    def of(cls, settings: FeedSettings) -> Self:
        signals = []
        for feed, group in zip(settings.inputs, sources_by_input(settings), strict=True):
            source = group[0]
            origin = (feed.topic, feed.tag, feed.value, list(feed.turbines or ()))
            reading = (source.measure, feed.unit, feed.flip_sign, source.period_seconds)
            place = json.dumps([feed.records, feed.items, feed.name])
            signals.append(
                InputLayout(json.dumps([*origin, *reading]), len(group), source.is_main, place)
            )
        return cls(settings.step_seconds, signals)

    @classmethod
    def load(cls, saved: bytes) -> Self:
        step_seconds, signals = json.loads(saved)
        return cls(step_seconds, [InputLayout(*signal) for signal in signals])

    def save(self) -> bytes:
        return json.dumps(self).encode()

    def source_numbers(self) -> list[range]:
        """For each input."""
        ends = accumulate(signal.sources for signal in self.signals)
        return [range(end - s.sources, end) for s, end in zip(self.signals, ends, strict=True)]

    def origins(self, former: Self) -> list[int | None]:
        """For each input, its position in the former layout. No two have the same."""
        found: list[int | None] = []
        for signal in self.signals:
            free = (
                n
                for n, old in enumerate(former.signals)
                if n not in found and signal.continues(old)
            )
            found.append(next(free, None))
        return found

    def turbines(self, former: Self) -> list[int | None]:
        """The former positions of the inputs that measure the site's quantity."""
        pairs = zip(self.origins(former), self.signals, strict=True)
        return [origin for origin, signal in pairs if signal.is_main]

    def continues(self, former: Self) -> bool:
        in_place = [*range(len(former.signals))]
        return self.step_seconds == former.step_seconds and self.origins(former) == in_place


def adapt(state: Mapping[str, bytes], layout: Layout) -> dict[str, bytes]:
    """An input that is unchanged keeps its readings, the value that it holds, and its turbines."""
    adapted: Changes = {"layout": layout.save()} | {key: state.get(key) for key in NOTE_KEYS}
    former = Layout.load(state["layout"]) if "layout" in state else None
    if former and layout.continues(former):
        return {**state, "layout": layout.save()}
    if former and "timeline" in state:
        position = Position.load(state["timeline"])
        if former.step_seconds != layout.step_seconds:
            end = position.end - position.end % layout.step_seconds
            position = position._replace(end=end, imported_until=end)
        if "roster" in state:
            places = json.loads(state["roster"])
            moved = [None if old is None else places[old] for old in layout.origins(former)]
            adapted["roster"] = json.dumps(moved).encode()
        if layout.turbines(former) != former.turbines(former):
            position = position._replace(energies=[])
        adapted["timeline"] = position.save()
        adapted |= _move_readings(Buckets(0, state, None), former, layout, position.end)
    return {key: value for key, value in adapted.items() if value is not None}


def _move_readings(saved: Buckets, former: Layout, layout: Layout, end: int) -> Changes:
    old, step, origins = former.source_numbers(), layout.step_seconds, layout.origins(former)
    numbers = [
        (lane + old_number, lane + number)
        for origin, group in zip(origins, layout.source_numbers(), strict=True)
        if origin is not None
        for old_number, number in zip(old[origin], group, strict=True)
        for lane in (Lane.READINGS, Lane.REFUSED, Lane.LAST, Lane.HABIT)
    ]
    is_same_farm = layout.turbines(former) == former.turbines(former)
    buckets = Buckets(0, {}, None)
    for start, bucket in saved.by_start.items():
        is_open = start >= end
        if not is_open and former.step_seconds != step:
            continue
        is_partial = bucket.notes.stored is not None or (bucket.notes.size and not is_same_farm)
        if not is_open and is_partial:  # A repair would rebuild it from a part of its readings.
            continue
        for old_number, number in numbers:
            for second, value in bucket.readings(old_number):
                at = max(start, second)
                buckets.put(at - at % step, number, second, value, closed=False)
                if at >= start + former.step_seconds == start + step:  # a counter's next reading
                    buckets.put(start, number, second, value, closed=False)
        if not is_open and bucket.notes.size and start in buckets.by_start:
            buckets.by_start[start].notes = bucket.notes
    return buckets.take_changes()
