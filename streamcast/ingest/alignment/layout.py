"""Carries an aligner's saved state across a change of its site's settings."""

import json
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple, Self

from streamcast.ingest.alignment.ledger import Ledger
from streamcast.ingest.alignment.sources import sources_by_input
from streamcast.ingest.alignment.timeline import Position
from streamcast.ingest.readings import Changes
from streamcast.ingest.settings import FeedSettings


class Signal(NamedTuple):
    """One input. While all of this is the same, its saved readings keep their meaning."""

    meaning: str
    sources: int
    is_main: bool


class Layout(NamedTuple):
    step_seconds: int
    signals: list[Signal]

    @classmethod
    def of(cls, settings: FeedSettings) -> Self:
        signals = []
        for feed, group in zip(settings.inputs, sources_by_input(settings), strict=True):
            source = group[0]
            origin = (feed.topic, feed.tag, feed.value, list(feed.turbines or ()))
            reading = (source.measure, feed.unit, feed.flip_sign, source.period_seconds)
            signals.append(Signal(json.dumps([*origin, *reading]), len(group), source.is_main))
        return cls(settings.step_seconds, signals)

    @classmethod
    def load(cls, saved: bytes) -> Self:
        step_seconds, signals = json.loads(saved)
        return cls(step_seconds, [Signal(*signal) for signal in signals])

    def save(self) -> bytes:
        return json.dumps(self).encode()

    def source_numbers(self) -> dict[Signal, range]:
        ends = accumulate(signal.sources for signal in self.signals)
        return {s: range(end - s.sources, end) for s, end in zip(self.signals, ends, strict=True)}


def adapt(state: Mapping[str, bytes], layout: Layout) -> dict[str, bytes]:
    """An input that is unchanged keeps its readings, the value that it holds, and its turbines."""
    adapted: Changes = {"layout": layout.save(), "weather": state.get("weather")}
    if "layout" in state and "timeline" in state:
        former, position = Layout.load(state["layout"]), Position.load(state["timeline"])
        if former.step_seconds != layout.step_seconds:
            end = position.end - position.end % layout.step_seconds
            position = position._replace(end=end, imported_until=end)
        places = dict(zip(former.signals, json.loads(state["roster"]), strict=True))
        adapted["roster"] = json.dumps([places.get(signal) for signal in layout.signals]).encode()
        adapted["timeline"] = position.save()
        adapted |= _move_readings(Ledger(0, state, None), former, layout, position.end)
    return {key: value for key, value in adapted.items() if value is not None}


def _move_readings(saved: Ledger, former: Layout, layout: Layout, end: int) -> Changes:
    old, new, step = former.source_numbers(), layout.source_numbers(), layout.step_seconds
    numbers = [pair for s in old if s in new for pair in zip(old[s], new[s], strict=True)]
    is_same_farm = [s for s in old if s.is_main] == [s for s in new if s.is_main]
    ledger = Ledger(0, {}, None)
    for start, bucket in saved.buckets.items():
        is_open = start >= end
        if not is_open and former.step_seconds != step:
            continue
        if not is_open and (bucket.notes.forgotten or (bucket.notes.size and not is_same_farm)):
            # A repair would rebuild it from a part of its readings.
            ledger.forget(start)
            continue
        for old_number, number in numbers:
            for second, value in bucket.readings(old_number):
                at = max(start, second)
                ledger.put(at - at % step, number, second, value, closed=False)
        if not is_open and bucket.notes.size and start in ledger.buckets:
            ledger.buckets[start].notes = bucket.notes
    return ledger.take_changes()
