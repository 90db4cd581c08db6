"""The settings that tie sites together: neighbours and portfolios."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, TypeVar

from pydantic import AfterValidator, Field, ValidationError

from streamcast.engine.market.settings import ScheduleSettings, TimeZone
from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.settings import highest_price
from streamcast.ingest.settings import FeedSettings, TopicSettings
from streamcast.section import Section, suggest
from streamcast.times import format_duration

MEMBERS_PATIENCE_SECONDS = 20
"""How long a portfolio waits for a member's forecast, once that member's own grace is over."""

_Site = TypeVar("_Site", bound=FeedSettings)
_ID = re.compile(r"[^/+#]{1,100}")


def _check_id(name: str) -> str:
    if not (_ID.fullmatch(name) and name.isprintable() and name == name.strip()):
        raise ValueError(
            "must be 1 to 100 printable characters, without /, + or # or a space at either end"
        )
    return name


SiteId = Annotated[str, AfterValidator(_check_id)]


class PortfolioSettings(Section):
    id: SiteId
    """Names the portfolio in topics and metrics, as a site's id does."""
    sites: tuple[str, ...] = Field(min_length=1)
    """The ids of the sites that are summed. They must have the same step."""
    timezone: TimeZone | None = None
    """The zone of its schedules. By default that of its sites."""
    schedules: tuple[ScheduleSettings, ...] = ()
    """What is filed for the sum, written as for a site."""
    prices: TopicSettings | None = None
    """Where the prices come that settle its schedules."""

    @property
    def stop_price(self) -> float | None:
        return highest_price(*(schedule.stops_below for schedule in self.schedules))

    def hand_down(self, site: _Site) -> _Site:
        """A site stops when its portfolio does. It must know that, or it learns a calm."""
        if self.stop_price is None:
            return site
        stops_below = highest_price(site.stops_below, self.stop_price)
        prices = site.prices or self.prices
        return site.model_copy(update={"stops_below": stops_below, "prices": prices})

    def as_site(self, sites: Mapping[str, FeedSettings]) -> PortfolioSite:
        """It reaches as far as all its members do. Raises ValueError if they do not fit."""
        check_named_sites("sites", self.sites, sites)
        members = {name: sites[name] for name in self.sites}
        if others := [name for name, site in members.items() if site.quantity != "power"]:
            raise ValueError(f"sites: {others[0]!r} forecasts wind speed, which cannot be summed")
        steps = {format_duration(site.step_seconds): name for name, site in members.items()}
        if len(steps) > 1:
            found = " and ".join(f"{name!r} has {step}" for step, name in steps.items())
            raise ValueError(f"sites: all must have the same step, but {found}")
        zones = sorted({site.timezone for site in members.values() if site.timezone})
        if len(zones) > 1 and not self.timezone and not all(s.timezone for s in self.schedules):
            raise ValueError(f"its sites are in {' and '.join(zones)}, so give it a timezone")
        shortest = min(members, key=lambda name: members[name].horizon_seconds)
        keys = members[shortest].model_dump(include=set(_FROM_A_MEMBER))
        members_kw = {name: site.capacity for name, site in members.items()}
        keys |= {"id": self.id, "members_kw": members_kw, "capacity_kw": sum(members_kw.values())}
        keys |= {"timezone": self.timezone or next(iter(zones), None), "schedules": self.schedules}
        keys["prices_topic"] = self.prices.topic if self.prices else None
        keys["grace"] = max(site.grace for site in members.values()) + MEMBERS_PATIENCE_SECONDS
        try:
            return PortfolioSite.model_validate(keys | {"model": "portfolio"})
        except ValidationError as error:
            problem = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise ValueError(problem + " for each of its sites" * ("Set " in problem)) from None


_FROM_A_MEMBER = (
    "step_seconds", "horizon_seconds", "window_seconds", "refit_seconds", "stale_after_seconds",
    "ramp_share",
)  # fmt: skip


def check_named_sites(key: str, names: tuple[str, ...], sites: Mapping[str, object]) -> None:
    for name, count in Counter(names).items():
        if name not in sites:
            raise ValueError(f"{key}: there is no site {name!r}; {suggest(name, sites)}")
        if count > 1:
            raise ValueError(f"{key}: {name!r} is named twice")
