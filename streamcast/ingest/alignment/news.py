"""Lets each document through once, and never in the place of a newer one.

A broker hands over a retained message at every connection, however old it is, and senders repeat
themselves. Where a document does not say when it was issued, what has been seen decides.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from math import inf, isnan, nan
from operator import and_
from typing import Any, NamedTuple
from zlib import crc32

from streamcast.engine.events import (
    DEFAULT_SOURCE,
    MOST_SOURCES,
    OutagePlan,
    Price,
    PriceList,
    ProviderRun,
    WeatherRun,
)
from streamcast.ingest.readings import Document, DocumentNews, Flaw, RejectedError, quote
from streamcast.times import DAY, MINUTE, format_duration, format_time

NOTE_KEYS = ("weather", "providers", "prices", "outages")
REMEMBERED_DOCUMENTS = 16 * MOST_SOURCES
REMEMBERED_PRICE_LISTS = 100
FORGOTTEN_AFTER_SECONDS = 2 * DAY
"""A source that has been silent this long gives its place to a new one."""
COMPARED_POINTS = 400
QUEUED_WITHIN_SECONDS = MINUTE
"""A broker hands over its queue, and then what it retains, which may be the older."""


class NewsFilter:
    def __init__(self, state: Mapping[str, bytes], plan: OutagePlan | None) -> None:
        """`plan` is the one in force."""
        weather, providers, prices, outages = (json.loads(state.get(k, "{}")) for k in NOTE_KEYS)
        if isinstance(weather, list):  # State format 1 has only checksums, of its one source.
            weather = {"newest": {DEFAULT_SOURCE: [0, 0, [], []]}}
        self._runs = {WeatherRun: _Runs(weather), ProviderRun: _Runs(providers)}
        self._prices, self._plans = _Prices(prices), _Plans(outages, plan)
        filters = (*self._runs.values(), self._prices, self._plans)
        self.saved_parts = dict(zip(NOTE_KEYS, filters, strict=True))

    def admit(self, document: Document, now: int) -> DocumentNews | None:
        """What is new in it, with an issue time. May raise RejectedError."""
        match document.news:
            case OutagePlan() as plan:
                return self._plans.admit(plan, document.retained, now)
            case PriceList() as prices:
                return self._prices.admit(prices, document.retained, now)
            case run:
                return self._runs[type(run)].admit(run, document, now)


class _Filter:
    def __init__(self, saved: dict[str, Any]) -> None:
        self._seen: list[int] = saved.get("seen", [])
        self.changed = False

    def save(self) -> bytes:
        self.changed = False
        return json.dumps({"seen": self._seen} | self._memory()).encode()

    def _memory(self) -> dict[str, Any]:
        raise NotImplementedError

    def _has_seen(self, content: object) -> bool:
        return _checksum(content) in self._seen

    def _remember(self, content: object) -> None:
        self._seen = [*self._seen, _checksum(content)][-REMEMBERED_DOCUMENTS:]
        self.changed = True


class _NewestRun(NamedTuple):
    """Of one source. Its points are kept only where the next run may be the same, slid on."""

    arrived_at: int
    issued_at: int
    times: list[int]
    values: list[float]
    first: float = inf
    """With `last`, the times that it spans. State of formats 1 and 2 does not say."""
    last: float = inf
    is_stamped: bool = True


class _Runs(_Filter):
    def __init__(self, saved: dict[str, Any]) -> None:
        super().__init__(saved)
        rows = saved.get("newest", {})
        self._newest = {source.lower(): _NewestRun(*row) for source, row in rows.items()}

    def admit(
        self, run: WeatherRun | ProviderRun, document: Document, now: int
    ) -> WeatherRun | ProviderRun | None:
        times = run.valid_at if isinstance(run, WeatherRun) else run.start
        values = run.wind_ms if isinstance(run, WeatherRun) else run.power_kw
        newest, is_stamped = self._newest.get(run.source), bool(run.issued_at)
        if self._has_seen(run):
            return None
        issued_at = run.issued_at or now or times[0]
        if newest is None:
            self._make_room_for(run.source, now)
        elif not is_stamped:
            if document.retained and not _may_be_newer((times[0], times[-1]), newest):
                return None
            if document.slides and _is_slid_on(dict(zip(times, values, strict=True)), newest):
                issued_at = newest.issued_at
        self._remember(run)
        if newest is None or issued_at >= newest.issued_at:
            kept = slice(COMPARED_POINTS if document.slides else 0)
            points = list(times[kept]), list(values[kept])
            self._newest[run.source] = _NewestRun(
                now, issued_at, *points, times[0], times[-1], is_stamped
            )
        return replace(run, issued_at=issued_at)

    def _memory(self) -> dict[str, Any]:
        return {"newest": self._newest}

    def _make_room_for(self, source: str, now: int) -> None:
        if len(self._newest) < MOST_SOURCES:
            return
        quietest = min(self._newest, key=lambda name: self._newest[name].arrived_at)
        if now - self._newest[quietest].arrived_at < FORGOTTEN_AFTER_SECONDS:
            raise RejectedError(
                Flaw.TOO_LARGE,
                f"{quote(source)} would be one more than the {MOST_SOURCES} sources that a site "
                "can have. Keep a source's name the same from run to run; a place is free once a "
                f"source has been silent for {format_duration(FORGOTTEN_AFTER_SECONDS)}",
            )
        del self._newest[quietest]


def _may_be_newer(span: tuple[int, int], newest: _NewestRun) -> bool:
    """A later run begins later, or reaches further. Only a stamp settles a tie."""
    if newest.is_stamped:
        return span[0] > newest.first and span[1] >= newest.last
    return span >= (newest.first, newest.last)


def _is_slid_on(points: dict[int, float], newest: _NewestRun) -> bool:
    before = zip(newest.times, newest.values, strict=True)
    unchanged = [points[time] == value for time, value in before if time in points]
    return bool(unchanged) and all(unchanged)


class _PricedSpan(NamedTuple):
    issued_at: int
    start: int
    end: int
    has_field: list[bool]
    checksum: int = 0
    """Of the prices that it was given. Zero once it stands for several lists."""

    def overlaps(self, other: "_PricedSpan") -> bool:
        shares_a_field = any(map(and_, self.has_field, other.has_field))
        return shares_a_field and self.start < other.end and other.start < self.end


class _Prices(_Filter):
    """A list that is older than another gives only the prices that the other did not."""

    def __init__(self, saved: dict[str, Any]) -> None:
        super().__init__(saved)
        self._spans = [_PricedSpan(*row) for row in saved.get("spans", [])]

    def admit(self, prices: PriceList, retained: bool, now: int) -> PriceList | None:
        age = prices.issued_at or (0 if retained else inf)
        newer = [span for span in self._spans if span.issued_at > age]
        rows = [row for price in prices.prices if (row := _not_given(price, newer))]
        news = replace(prices, prices=tuple(rows))
        if not rows:
            return None
        issued_at = prices.issued_at or now or rows[0].start
        has_field = [not all(map(isnan, column)) for column in [*zip(*rows, strict=True)][2:]]
        span = _PricedSpan(issued_at, rows[0].start, rows[-1].end, has_field, _checksum(rows))
        is_seen = self._has_seen(prices) or self._has_seen(news)
        if is_seen and (retained or not self._was_replaced(span)):
            return None
        self._remember(news)
        standing = next(filter(span.overlaps, reversed(self._spans)), None)
        self._spans.append(span)
        if standing and standing.checksum == span.checksum:  # Only its stamp is new.
            self._spans.remove(standing)
            return None
        if len(self._spans) > REMEMBERED_PRICE_LISTS:
            self._shorten()
        return replace(news, issued_at=issued_at)

    def _was_replaced(self, span: _PricedSpan) -> bool:
        """By other prices for the same blocks. To send it again is then to take those back."""
        extent = span.start, span.end, span.has_field
        alike = (s for s in reversed(self._spans) if (s.start, s.end, s.has_field) == extent)
        return next(alike, span).checksum not in (0, span.checksum)

    def _shorten(self) -> None:
        """The oldest two that adjoin become one. A span that is forgotten lets old prices in."""
        spans = self._spans
        in_order = sorted(spans, key=lambda span: (span.has_field, span.start))
        adjoining = [
            (max(first.issued_at, second.issued_at), first, second)
            for first, second in pairwise(in_order)
            if first.has_field == second.has_field and second.start <= first.end
        ]
        if not adjoining:
            del spans[0]
            return
        issued_at, first, second = min(adjoining)
        spans.remove(first)
        joined = first._replace(issued_at=issued_at, end=max(first.end, second.end), checksum=0)
        spans[spans.index(second)] = joined

    def _memory(self) -> dict[str, Any]:
        return {"spans": self._spans}


def _not_given(price: Price, spans: list[_PricedSpan]) -> Price | None:
    covering = [span for span in spans if span.start < price.end and price.start < span.end]
    fields = [
        nan if any(span.has_field[place] for span in covering) else value
        for place, value in enumerate(price[2:])
    ]
    return None if all(map(isnan, fields)) else Price(price.start, price.end, *fields)


class _Plans(_Filter):
    def __init__(self, saved: dict[str, Any], plan: OutagePlan | None) -> None:
        super().__init__(saved)
        self._plan = plan
        self._stated_at: int = saved.get("stated_at", 0)
        """The newest `issued_at` that a list has stated."""
        self._has_seen_all: bool = saved.get("has_seen_all", plan is None)

    def admit(self, plan: OutagePlan, retained: bool, now: int) -> OutagePlan | None:
        if self._plan and plan.outages == self._plan.outages:
            self._note(plan)
            return None
        # With no stamp it may have been sent anew, so the doubt is told.
        if retained and self._has_seen(plan) and (plan.issued_at or not self._plan):
            return None
        if plan.issued_at:
            # One that came unstamped is dated by its arrival, which a queue may have delayed.
            stands_since = self._plan.issued_at if self._plan and retained else 0
            is_old = plan.issued_at < max(self._stated_at, stands_since)
        else:
            is_old = retained and not self._has_missed(plan, now)
        if is_old:
            raise RejectedError(Flaw.OUTDATED, _why_old(plan))
        self._note(plan)
        self._plan = replace(plan, issued_at=plan.issued_at or now)
        return self._plan

    def _has_missed(self, plan: OutagePlan, now: int) -> bool:
        """Whether a retained list with no stamp must have been sent while nobody listened."""
        if self._plan is None:
            return True
        if self._has_seen(plan) or not self._has_seen_all:
            return False
        # A list's own stamp does not say how recently it came from a queue.
        is_stamped = self._stated_at and self._plan.issued_at <= self._stated_at
        return not is_stamped and now - self._plan.issued_at > QUEUED_WITHIN_SECONDS

    def _note(self, plan: OutagePlan) -> None:
        if not self._has_seen(plan):
            self._has_seen_all &= len(self._seen) < REMEMBERED_DOCUMENTS
            self._stated_at = max(self._stated_at, plan.issued_at)
            self._remember(plan)

    def _memory(self) -> dict[str, Any]:
        return {"stated_at": self._stated_at, "has_seen_all": self._has_seen_all}


def _why_old(plan: OutagePlan) -> str:
    if plan.issued_at:
        issued = format_time(plan.issued_at)
        return f"the list of outages issued at {issued} is older than the one in force, which stays"
    return (
        "a retained list of outages has no issued_at, and may be older than the one in force, "
        "which stays. If it is the newer, send it again"
    )


def _checksum(content: object) -> int:
    return crc32(repr(content).encode())
