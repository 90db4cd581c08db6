"""From one source's readings in a bucket to its track: what it measured in each second."""

from itertools import groupby, pairwise
from math import inf, isnan, nan
from statistics import fmean

from streamcast.ingest.alignment.bucket import Bucket
from streamcast.ingest.alignment.sources import SAMPLE_LIFE_STEPS, Source
from streamcast.ingest.counter import SLACK_SECONDS, Count, counter_power
from streamcast.ingest.plausibility import is_plausible_power
from streamcast.ingest.summary import Piece, Track, mean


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
