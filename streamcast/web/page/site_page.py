"""What the sections of the page have in common: the viewer's choices, the site and its record."""

import logging
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from math import inf, nan
from typing import NamedTuple, TypeVar, cast
from urllib.parse import quote, urlencode
from zoneinfo import ZoneInfo

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.charts.chart import Line
from streamcast.charts.text import UNKNOWN, amount
from streamcast.engine.forecast import Forecast
from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.schedules.settlement import Track
from streamcast.errors import OperationError
from streamcast.store.archive import Archive
from streamcast.times import DAY, HOUR, MINUTE, parse_duration
from streamcast.web.snapshot import SiteSnapshot

log = logging.getLogger(__name__)

T = TypeVar("T")

LEAST_SCORED_SECONDS = DAY
"""A skill from fewer forecasts than a day's is chance."""

_KEYS = ("site", "from", "to", "last", "lead", "ahead", "stop", "find", "show", "page")
_YEARS = range(1971, 2200)
_NEAR_DAYS = {-1: "Yesterday", 0: "Today", 1: "Tomorrow"}
_PROVIDER_STYLES = ("series-3", "series-4", "series-6", "series-7", "series-5")
_MOST_REMEMBERED = 32

_remembered: dict[Hashable, tuple[float, object]] = {}
"""The least recently used first. Only the work queue's one thread touches it."""


class Address:
    """What a viewer has chosen. It all lives in the page's address, so that a link shares it.

    A value that cannot be read gives way to its default, and is listed in `mistakes`.
    """

    def __init__(self, query: Mapping[str, str]) -> None:
        self.chosen = {key: query[key] for key in _KEYS if query.get(key)}
        self.mistakes: dict[str, str] = {}

    def text(self, key: str) -> str:
        return self.chosen.get(key, "")

    def count(self, key: str) -> int | None:
        return self._read(key, int, "a whole number")

    def duration(self, key: str) -> int | None:
        return self._read(key, parse_duration, "a duration like 90min, 36h or 7d")

    def time(self, key: str, zone: tzinfo) -> int | None:
        """One that names no zone is in the page's."""

        def parse(text: str) -> int:
            moment = datetime.fromisoformat(text)
            if moment.year not in _YEARS:
                raise ValueError
            return int(moment.replace(tzinfo=moment.tzinfo or zone).timestamp())

        return self._read(key, parse, "a time like 2026-01-02T14:30")

    def link(self, **changes: object) -> str:
        """This address with some choices changed. None takes one out."""
        merged = self.chosen | {key.rstrip("_"): value for key, value in changes.items()}
        return "?" + urlencode({key: value for key, value in merged.items() if value}, safe=":")

    def _read(self, key: str, parse: Callable[[str], T], expected: str) -> T | None:
        try:
            return parse(self.chosen[key]) if key in self.chosen else None
        except ValueError:
            self.mistakes[key] = f"`{key}` in the address is ignored: it must be {expected}."
            return None


class Headlines(NamedTuple):
    """NaN where it is not known."""

    newest: float
    is_estimated: bool
    in_an_hour: float
    skill: float
    scored: float
    """The forecasts that the skill rests on. Zero while it is not shown."""


class Output(NamedTuple):
    """What was measured, in two tracks with the same edges."""

    sound: Track
    unsound: Track
    """Curtailed, suspect or largely estimated."""


@dataclass(frozen=True, slots=True)
class SitePage:
    site: SiteSnapshot
    archive: Archive | None
    address: Address
    now: float
    """The wall clock's time."""
    moment: float
    """The site's, which differs under the event clock. Zero before its first input."""

    @property
    def zone(self) -> ZoneInfo:
        return self.site.zone

    @property
    def present(self) -> int:
        """The newest end of a step, so that a chart changes only with its values."""
        return int(self.moment - self.moment % self.site.settings.step_seconds)

    @property
    def mwh_decimals(self) -> int:
        capacity_kw = self.site.settings.capacity
        return 0 if capacity_kw >= 50_000 else 1 if capacity_kw >= 1000 else 3

    def local(self, moment: float) -> datetime:
        return datetime.fromtimestamp(moment, self.zone)

    def bounds(self, day: date) -> tuple[int, int]:
        start, end = (datetime.combine(day + timedelta(n), time(), self.zone) for n in (0, 1))
        return int(start.timestamp()), int(end.timestamp())

    def day_name(self, day: date, today: date | None = None) -> str:
        apart = day - (today or self.local(self.moment).date())
        return _NEAR_DAYS.get(apart.days, f"{day:%a %-d %b}")

    def time_until(self, moment: float) -> str:
        hours, minutes = divmod(max(0, int(moment - self.moment)) // MINUTE, 60)
        return f"{hours} h {minutes} min".removeprefix("0 h ").removesuffix(" 0 min")

    def time_since(self, moment: float) -> str:
        return age(moment, self.moment)

    def link(self, **changes: object) -> str:
        return self.address.link(site=self.site.id, **changes)

    def api(self, *path: str, **query: str) -> str:
        """Relative, so that it also works under a proxy's prefix."""
        steps = "/".join(quote(step, safe="") for step in (self.site.id, *path))
        parameters = urlencode({key.rstrip("_"): value for key, value in query.items()}, safe=":")
        return f"api/v1/sites/{steps}?{parameters}".rstrip("?")

    def facts(self) -> list[str]:
        site, settings = self.site, self.site.settings
        facts = [amount(settings.capacity, settings)] if settings.quantity == "power" else []
        if isinstance(settings, PortfolioSite):
            return [*facts, f"a portfolio of {len(settings.members_kw):,} sites"]
        heard = f"last reading {age(site.last_reading_at, self.now)}"
        facts += f"model {settings.model}", heard if site.last_reading_at else "no reading yet"
        rejected = sum(site.rejected.values())
        return [*facts, f"{rejected:,} rejected"] if rejected else facts

    def stored(self, read: Callable[[Archive], T]) -> T | None:
        """None if the database cannot be read. The rest of the page is needed most just then."""
        try:
            return read(self.archive) if self.archive else None
        except OperationError as error:
            log.debug("the page lacks what is stored: %s", error)
            self.address.mistakes["database"] = (
                "The database cannot be read, so the past is missing."
            )
            return None

    def remembered(self, key: Hashable, seconds: float, make: Callable[[], T]) -> T:
        """What takes a while to make is shown again for a time, since the page keeps asking."""
        key = self.archive, self.site.id, self.zone, key
        made_at, found = _remembered.pop(key, (-inf, None))
        if not 0 <= self.now - made_at < seconds:
            made_at, found = self.now, make()
        _remembered[key] = made_at, found
        if len(_remembered) > _MOST_REMEMBERED:
            del _remembered[next(iter(_remembered))]
        return cast(T, found)

    def measured(self, start: int, end: int) -> Output:
        settings = self.site.settings
        start -= start % settings.step_seconds
        found = self.stored(lambda archive: archive.measured(settings, start, end))
        starts, ends, values, is_sound = found or np.empty((4, 0))
        sound, unsound = np.where([is_sound, np.logical_not(is_sound)], values, nan)
        return Output(Track.of(starts, ends, sound), Track.of(starts, ends, unsound))

    def measured_lines(self, output: Output) -> list[Line]:
        is_portfolio = isinstance(self.site.settings, PortfolioSite)
        other = "estimated or curtailed" if is_portfolio else "curtailed, estimated or suspect"
        named = ((other, output.unsound, "unsound dashed"), ("measured", output.sound, "measured"))
        return [
            Line(label, track.edges[1:], track.values, style, np.diff(track.edges))
            for label, track, style in named
            if np.isfinite(track.values).any()
        ]

    def provider_styles(self, names: Iterable[str]) -> dict[str, str]:
        """A provider has the same colour in every chart. Only so many can be told apart."""
        current = (
            sorted(each.name for each in self.site.engine.providers) if self.site.engine else []
        )
        ordered = dict.fromkeys([*current, *sorted(names)])
        return dict(zip(ordered, _PROVIDER_STYLES, strict=False))

    def provider_lines(
        self, ends: Indices, providers: Mapping[str, Array], widths: Indices
    ) -> list[Line]:
        return [
            Line(name, ends, providers[name], f"{style} thin unscaled", widths)
            for name, style in self.provider_styles(providers).items()
            if name in providers
        ]


def headline_figures(site: SiteSnapshot) -> Headlines:
    forecast = site.forecast or Forecast.stale(0)
    newest, lead = forecast.newest, int(forecast.edges[1:].searchsorted(forecast.issued_at + HOUR))
    scored = site.engine.rolling.paired_count.max() if site.engine and not site.made_up else 0
    is_shown = scored * site.settings.step_seconds >= LEAST_SCORED_SECONDS
    return Headlines(
        newest=newest.value if newest else nan,
        is_estimated=bool(newest and (forecast.missing or forecast.reporting < 1)),
        in_an_hour=forecast.mean[lead] if lead < len(forecast.mean) else nan,
        skill=site.engine.rolling.mean_skill if site.engine and is_shown else nan,
        scored=scored if is_shown else 0,
    )


def age(moment: float | None, now: float) -> str:
    if moment is None:
        return UNKNOWN
    seconds = max(0.0, now - moment)
    for unit, size in (("d", DAY), ("h", HOUR), ("min", MINUTE)):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit} ago"
    return f"{seconds:.0f} s ago"
