"""From a bucket of readings to each source's track, and from those to the Interval."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from math import fsum, inf, isnan, nan
from statistics import fmean

from streamcast.engine.events import Interval
from streamcast.ingest.alignment.buckets import Bucket, Lane
from streamcast.ingest.alignment.findings import Findings
from streamcast.ingest.alignment.silence import Filled, Silence
from streamcast.ingest.alignment.sources import SAMPLE_LIFE_STEPS, Source
from streamcast.ingest.counter import SLACK_SECONDS, Count, counter_power
from streamcast.ingest.plausibility import is_plausible_power
from streamcast.ingest.settings import FeedSettings, Measure
from streamcast.ingest.summary import FrozenTurbines, Piece, Summariser, Track, TurbineShares, mean

NO_LIMIT_SHARE = 0.99
BINDING_SHARE = 0.9
BINDING_MARGIN_SHARE = 0.01

Memory = list[tuple[int, float]]
"""Lanes and values that the next bucket starts from."""


class Assembly:
    def __init__(
        self, settings: FeedSettings, sources: Sequence[Source], findings: Findings
    ) -> None:
        self._settings = settings
        self._step = step = settings.step_seconds
        self._sources = sources
        self._main = [source for source in sources if source.is_main]
        self._is_counted = all(source.is_counter for source in self._main)
        self._carrying = [s for s in sources if s.hold_seconds or not s.period_seconds]
        self._capacities = {m: settings.capacities(m) for m in {s.measure for s in sources}}
        capacities = self._capacities.get(settings.quantity, [])
        is_stated = all(
            f.capacity_kw or f.turbines for f in settings.inputs if settings.measure(f) == "power"
        )
        self.shares = TurbineShares(capacities, step, learns=not is_stated)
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
        self.silence = Silence(self._main, step, findings) if can_be_idle else None

    def assemble(self, bucket: Bucket, is_new: bool) -> tuple[Interval, Memory]:
        """New intervals must come in order, since each is judged against those before it."""
        tracks = self._tracks(bucket)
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
        interval = self._interval(bucket, main, tracks, assumed * any(assumed))
        if is_new:
            self.shares.learn(interval)
        return interval, memory

    def complete(self, bucket: Bucket, stored: Interval) -> Interval:
        """A stored interval, with what a reopened bucket adds. Its own readings are gone."""
        tracks = self._tracks(bucket)
        late = tracks.pop(self._settings.quantity)
        main = self._joined(late, stored)
        news = self._interval(bucket, main or late, tracks, [])
        has_power = main and (isnan(stored.value) or not isnan(news.value))
        return replace(
            news if has_power else stored,
            wind_ms=stored.wind_ms if isnan(news.wind_ms) else news.wind_ms,
            available=stored.available if isnan(news.available) else news.available,
            curtailed=stored.curtailed or news.curtailed,
            neighbours=stored.neighbours,
        )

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

    def _tracks(self, bucket: Bucket) -> defaultdict[Measure, list[Track]]:
        tracks: defaultdict[Measure, list[Track]] = defaultdict(list)
        for source in self._sources:
            tracks[source.measure].append(track_of(source, bucket, self._step))
        return tracks

    def _joined(self, late: Sequence[Track], stored: Interval) -> Sequence[Track]:
        """Each source's late track, or else its stored mean. Empty if no late one counts."""
        stored_kw = stored.turbines if len(late) > 1 else (stored.value,)
        pairs = zip(self._main, late, strict=True)
        is_better = [self._outweighs(stored, source, track) for source, track in pairs]
        is_voided = isnan(stored.value) and not any(map(isnan, stored_kw))
        if is_voided or len(stored_kw) != len(late):  # Its turbines cannot be used.
            return late if isnan(stored.value) or all(is_better) else ()
        joined, is_any_late = [], False
        for track, kw, wins in zip(late, stored_kw, is_better, strict=True):
            counts = wins or isnan(kw)
            joined.append(track if counts else [(0, self._step, kw)])
            is_any_late |= counts and bool(track)
        return joined if is_any_late else ()

    def _outweighs(self, stored: Interval, source: Source, track: Track) -> bool:
        """One stray sample lasts a step, and must not replace the mean of many."""
        covered = sum(end - begin for begin, end, _ in track) / self._step
        if source.is_sampled or (source.hold_seconds and not source.period_seconds):
            return covered > stored.reporting and len(track) > 1
        return covered >= stored.reporting

    def _interval(
        self,
        bucket: Bucket,
        main: Sequence[Track],
        others: defaultdict[Measure, list[Track]],
        assumed: Sequence[Track],
    ) -> Interval:
        wind = others.pop("wind_speed", [])
        interval = self._summariser.summarise(
            bucket.start, main, wind, assumed, self.shares.weights
        )
        if self._is_counted:
            interval = replace(interval, counted=True)
        if bucket.has(Lane.REFUSED) and not isnan(refused_kw := self._refused_kw(bucket, main)):
            interval = replace(interval, refused=refused_kw)
        if (surplus := bucket.newest(Lane.SURPLUS)) and all(main):
            interval = _doubted(interval, len(main), is_lasting=bool(surplus[1]))
        if any(others.values()):
            available = [track[-1][2] if track else nan for track in others["available"]]
            interval = replace(
                interval,
                curtailed=self._is_curtailed(others, interval.value),
                available=self._limit("available", available),
            )
        return interval

    def _refused_kw(self, bucket: Bucket, tracks: Sequence[Track]) -> float:
        """The farm's power, with each source at its newest reading that was out of range."""
        powers_kw, is_any_refused = [], False
        for source, track in zip(self._main, tracks, strict=True):
            slot = source.period_seconds or 1
            mended = {
                second // slot for second, kw in bucket.readings(source.number) if not isnan(kw)
            }
            refused = [
                kw
                for second, kw in bucket.readings(Lane.REFUSED + source.number)
                if not (isnan(kw) or second // slot in mended)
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


def _doubted(interval: Interval, turbines: int, is_lasting: bool) -> Interval:
    """More names spoke than there are turbines, so it is not known which of them make the farm."""
    if is_lasting:
        return replace(interval, value=nan, last=nan, slope=nan, spread=nan)
    return replace(interval, reporting=interval.reporting * turbines / (turbines + 1))


def track_of(source: Source, bucket: Bucket, step: int) -> Track:
    readings = bucket.readings(source.number)
    if not readings:
        return ()
    is_held = bool(source.hold_seconds) and (source.is_state or not bucket.notes.unheard)
    if source.is_counter:
        counts = [Count(*reading) for reading in readings]
        return _counter_track(source, counts, bucket.start, step, is_held)
    readings = [(second - bucket.start, value) for second, value in readings]
    if source.period_seconds and not source.hold_seconds:
        return _averages_track(readings, source.period_seconds)
    if not is_held and readings[-1][0] < 0:
        return ()
    life = source.hold_seconds if is_held else SAMPLE_LIFE_STEPS * step
    ends = [second for second, _ in readings[1:]] + [step]
    pieces = (
        (second if second > 0 else 0, end if end - second <= life else int(second + life), value)
        for (second, value), end in zip(readings, ends, strict=True)
    )
    return [piece for piece in pieces if piece[0] < piece[1] and not isnan(piece[2])]


def _averages_track(readings: list[tuple[int, float]], period: int) -> Track:
    """Readings with different stamps in one period are averaged."""
    return [
        (slot * period, (slot + 1) * period, fmean([value for _, value in group]))
        for slot, group in groupby(readings, key=lambda reading: reading[0] // period)
    ]


def _counter_track(
    source: Source, counts: list[Count], start: int, step: int, is_held: bool
) -> Track:
    """`counts` include the last before the interval and, once it has come, the first after it."""
    longest, end = SAMPLE_LIFE_STEPS * step, start + step
    if is_held:
        counts = _with_standstills(counts, step, source.hold_seconds)
    # A NaN, which ends a hold, has no known energy on either side.
    spans = list(counter_power(counts, source.most_kw, inf if is_held else longest))
    newest = counts[-1]
    if newest.second < end and not isnan(newest.kwh):
        # Like a sample, the last power stands until the next reading is due.
        if spans and spans[-1][1] == newest.second > start:
            begin, _, power_kw = _steadied([span for span in spans if span[1] > start])[-1]
            if end - newest.second < max(newest.second - begin, SLACK_SECONDS):
                spans.append((newest.second, end, power_kw))
        if is_held and not (spans and spans[-1][1] == end):
            spans.append((newest.second, int(min(end, newest.second + source.hold_seconds)), 0.0))
    clipped = ((max(a, start) - start, min(b, end) - start, kw) for a, b, kw in spans)
    track = _steadied([piece for piece in clipped if piece[0] < piece[1]])
    return [piece for piece in track if is_plausible_power(piece[2], source.most_kw)]


def _with_standstills(counts: list[Count], step: int, hold_seconds: float) -> list[Count]:
    """A counter that is sent on change stood still until a step before it was sent again."""
    found = counts[:1]
    for earlier, later in pairwise(counts):
        if (seconds := later.second - earlier.second) > SAMPLE_LIFE_STEPS * step:
            kwh = earlier.kwh if seconds <= hold_seconds else nan
            found.append(Count(later.second - step, kwh))
        found.append(later)
    return found


def _steadied(spans: list[Piece]) -> list[Piece]:
    """Joins short spans, in which a counter's resolution would look like gusts."""
    groups: list[list[Piece]] = []
    for span in spans:
        last = groups[-1] if groups else None
        if last and last[-1][1] == span[0] and span[0] - last[0][0] < SLACK_SECONDS:
            last.append(span)
        else:
            groups.append([span])
    if len(groups) > 1:
        before, last = groups[-2:]
        if before[-1][1] == last[0][0] and last[-1][1] - last[0][0] < SLACK_SECONDS:
            before += groups.pop()
    return [(group[0][0], group[-1][1], mean(group)) for group in groups]
