"""From a bucket of readings to its Interval."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import fsum, isnan, nan

from streamcast.engine.events import Interval
from streamcast.ingest.alignment.bucket import Bucket, Lane
from streamcast.ingest.alignment.silence import Filled, Silence
from streamcast.ingest.alignment.sources import Source
from streamcast.ingest.alignment.tracks import track_of
from streamcast.ingest.frozen import FrozenTurbines
from streamcast.ingest.input_settings import Measure
from streamcast.ingest.settings import FeedSettings
from streamcast.ingest.summary import Summariser, Track, mean

NO_LIMIT_SHARE = 0.99
BINDING_SHARE = 0.9
BINDING_MARGIN_SHARE = 0.01

Memory = list[tuple[int, float]]
"""Lanes and values that the next bucket starts from."""


class Assembly:
    def __init__(self, settings: FeedSettings, sources: Sequence[Source]) -> None:
        self._settings = settings
        self._step = step = settings.step_seconds
        self._sources = sources
        self._main = [source for source in sources if source.is_main]
        self._carrying = [s for s in sources if s.hold_seconds or not s.period_seconds]
        self._capacities = {m: settings.capacities(m) for m in {s.measure for s in sources}}
        capacities = self._capacities.get(settings.quantity, [])
        self._summariser = Summariser(
            step,
            finer=settings.readings == "samples" or settings.period < step,
            weights=tuple(capacity / max(capacities) for capacity in capacities),
            min_reporting=settings.min_reporting,
            summed=settings.quantity == "power",
        )
        self.frozen = FrozenTurbines(capacities, step)
        can_be_idle = self._summariser.summed and (
            len(self._main) > 1 or any(source.is_sampled for source in self._main)
        )
        self.silence = Silence(self._main, step) if can_be_idle else None

    def interval(self, bucket: Bucket, is_new: bool) -> Interval:
        return self.assemble(bucket, is_new)[0]

    def assemble(self, bucket: Bucket, is_new: bool) -> tuple[Interval, Memory]:
        """New intervals must come in order, since each is judged against those before it."""
        tracks: defaultdict[Measure, list[Track]] = defaultdict(list)
        for source in self._sources:
            tracks[source.measure].append(track_of(source, bucket, self._step))
        heard = tracks.pop(self._settings.quantity)
        filled, memory = Filled(heard, [()] * len(heard)), []
        if self.silence:
            filled, memory = self.silence.fill(bucket, heard), [*self.silence.memory(bucket, heard)]
        main, assumed = filled
        if is_new and self._summariser.summed and len(main) > 1:
            means = [mean(track or guess) for track, guess in zip(main, assumed, strict=True)]
            bucket.notes.frozen = self.frozen.update(means, self._is_curtailed(tracks, nan))
        for turbine in bucket.notes.frozen:
            main[turbine] = assumed[turbine] = ()
        wind = tracks.pop("wind_speed", [])
        interval = self._summariser.summarise(bucket.start, main, wind, assumed * any(assumed))
        if bucket.has(Lane.REFUSED) and not isnan(refused_kw := self._refused_kw(bucket, main)):
            interval = replace(interval, refused=refused_kw)
        if any(tracks.values()):
            available = [track[-1][2] if track else nan for track in tracks["available"]]
            interval = replace(
                interval,
                curtailed=self._is_curtailed(tracks, interval.value),
                available=self._limit("available", available),
            )
        return interval, memory

    def still_standing(self, bucket: Bucket, at: int) -> Iterator[tuple[Source, int, float]]:
        """Each source's newest reading before `at`, if it lasts past it."""
        for source in self._carrying:
            newest = bucket.before(source.number, at)
            if newest is None:
                continue
            second, value = newest
            # A fall to zero that nobody heard is followed by silence, and a rise by more changes.
            is_doubtful = bucket.notes.unheard and second < bucket.start and value > 0
            if second + source.life_seconds > at and (source.is_state or not is_doubtful):
                yield source, second, value

    def _refused_kw(self, bucket: Bucket, tracks: Sequence[Track]) -> float:
        """The farm's power, with each source at its newest reading that was out of range."""
        powers_kw, is_any_refused = [], False
        for source, track in zip(self._main, tracks, strict=True):
            refused = [
                kw for _, kw in bucket.readings(Lane.REFUSED + source.number) if not isnan(kw)
            ]
            powers_kw.append(refused[-1] if refused else mean(track))
            is_any_refused |= bool(refused)
        return self._summariser.scaled_total(powers_kw) if is_any_refused else nan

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
