"""From a bucket of readings to its Interval."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from math import fsum, isnan, nan
from statistics import fmean

from streamcast.engine.events import Interval
from streamcast.ingest.alignment.bucket import Bucket
from streamcast.ingest.alignment.sources import Source
from streamcast.ingest.frozen import FrozenTurbines
from streamcast.ingest.input_settings import Measure
from streamcast.ingest.settings import FeedSettings
from streamcast.ingest.summary import Farm, Track, mean

SAMPLE_LIFE_STEPS = 1.5
"""How long a sample stands with no successor. One a step, a little late, leaves no gap."""

NO_LIMIT_SHARE = 0.99
BINDING_SHARE = 0.9
BINDING_MARGIN_SHARE = 0.01


class Assembly:
    def __init__(self, settings: FeedSettings, sources: Sequence[Source]) -> None:
        self._settings = settings
        self._step = step = settings.step_seconds
        self._sources = sources
        self._carrying = [s for s in sources if s.hold_seconds or not s.period_seconds]
        self._capacities = {m: settings.capacities(m) for m in {s.measure for s in sources}}
        capacities = self._capacities[settings.quantity]
        self._farm = Farm(
            step,
            finer=settings.readings == "samples" or settings.period < step,
            weights=tuple(capacity / max(capacities) for capacity in capacities),
            min_reporting=settings.min_reporting,
            summed=settings.quantity == "power",
        )
        self.frozen = FrozenTurbines(capacities, step)

    def interval(self, bucket: Bucket, is_new: bool) -> Interval:
        """New intervals must come in order, since each is judged against those before it."""
        tracks: defaultdict[Measure, list[Track]] = defaultdict(list)
        for source in self._sources:
            tracks[source.measure].append(self._track(source, bucket))
        main = tracks.pop(self._settings.quantity)
        if is_new and self._farm.summed and len(main) > 1:
            curtailed = self._is_curtailed(tracks, nan)
            bucket.notes.frozen = self.frozen.update([mean(track) for track in main], curtailed)
        for turbine in bucket.notes.frozen:
            main[turbine] = ()
        interval = self._farm.summarise(bucket.start, main, tracks.pop("wind_speed", []))
        if not tracks:
            return interval
        available = [track[-1][2] if track else nan for track in tracks["available"]]
        return replace(
            interval,
            curtailed=self._is_curtailed(tracks, interval.value),
            available=self._limit("available", available),
        )

    def still_standing(self, bucket: Bucket, at: int) -> Iterator[tuple[Source, int, float]]:
        """Each source's newest reading, if it lasts past `at`."""
        for source in self._carrying:
            newest = bucket.newest(source.number)
            if newest is None:
                continue
            second, value = newest
            # A fall to zero that nobody heard is followed by silence, and a rise by more changes.
            is_doubtful = bucket.notes.unheard and second < bucket.start and value > 0
            life = source.hold_seconds or SAMPLE_LIFE_STEPS * self._step
            if second + life > at and (source.is_state or not is_doubtful):
                yield source, second, value

    def _track(self, source: Source, bucket: Bucket) -> Track:
        readings = [
            (second - bucket.start, value) for second, value in bucket.readings(source.number)
        ]
        if not readings:
            return ()
        if source.period_seconds and not source.hold_seconds:
            return _averages_track(readings, source.period_seconds)
        is_held = source.hold_seconds and (source.is_state or not bucket.notes.unheard)
        if not is_held and readings[-1][0] < 0:
            return ()
        life = source.hold_seconds if is_held else SAMPLE_LIFE_STEPS * self._step
        ends = [second for second, _ in readings[1:]] + [self._step]
        pieces = (
            (max(second, 0), int(min(end, second + life)), value)
            for (second, value), end in zip(readings, ends, strict=True)
        )
        return [piece for piece in pieces if piece[0] < piece[1] and not isnan(piece[2])]

    def _is_curtailed(self, tracks: defaultdict[Measure, list[Track]], power_kw: float) -> bool:
        if any(value for track in tracks["curtailed"] for _, _, value in track):
            return True
        capacity = self._settings.capacity
        limit_kw = self._limit("setpoint", [mean(track) for track in tracks["setpoint"]])
        # A set-point that the wind comes nowhere near takes nothing away.
        out_of_reach = power_kw < BINDING_SHARE * limit_kw - BINDING_MARGIN_SHARE * capacity
        return limit_kw < NO_LIMIT_SHARE * capacity and not out_of_reach

    def _limit(self, measure: Measure, limits_kw: list[float]) -> float:
        """The farm's limit. A source that has named none stands at its capacity."""
        if all(map(isnan, limits_kw)):
            return nan
        pairs = zip(limits_kw, self._capacities[measure], strict=True)
        return max(0.0, fsum(capacity if isnan(limit) else limit for limit, capacity in pairs))


def _averages_track(readings: list[tuple[int, float]], period: int) -> Track:
    """Readings with different stamps in one period are averaged."""
    return [
        (slot * period, (slot + 1) * period, fmean([value for _, value in group]))
        for slot, group in groupby(readings, key=lambda reading: reading[0] // period)
    ]
