"""One input of one site: picks its items out of a message, and makes readings of them."""

from math import nan
from zoneinfo import ZoneInfo

from streamcast.ingest.payloads.items import MAX_TAG_LENGTH, Item
from streamcast.ingest.payloads.patterns import tag_pattern
from streamcast.ingest.payloads.stamps import read_stamp
from streamcast.ingest.payloads.units import POWER_UNITS_KW, WIND_UNITS_MS
from streamcast.ingest.payloads.values import read_flag, read_number
from streamcast.ingest.plausibility import (
    NEGATIVE_SENTINELS,
    is_plausible_power,
    is_plausible_wind,
    largest_source_kw,
)
from streamcast.ingest.readings import Entry, Reading, Reason, RejectedError, Rejection, quote
from streamcast.ingest.settings import FeedSettings

# The limits of a 16-bit register. In W they would otherwise pass for a few kW.
_REGISTER_LIMITS = frozenset({32767, 65535})


class Signal:
    def __init__(self, site: FeedSettings, number: int) -> None:
        self.settings = feed = site.inputs[number]
        self.measure = site.measure(feed)
        self._number = number
        self._pattern = tag_pattern(feed.tag) if feed.tag and "*" in feed.tag else None
        self._zone = ZoneInfo(site.timezone) if site.timezone else None
        self._held = site.hold(feed) > 0
        starts_period = site.readings == "averages" and feed.stamped == "start" and not self._held
        self._delay_seconds = site.period if starts_period else 0
        shares_kw = site.capacities(self.measure)
        before = sum(f.matches for f in site.inputs[:number] if site.measure(f) == self.measure)
        self._share_kw = shares_kw[before]
        self._capacity_kw = feed.capacity_kw or largest_source_kw(self._share_kw, site.capacity)
        self._sentinels = NEGATIVE_SENTINELS.union(
            feed.sentinels, _REGISTER_LIMITS if feed.unit == "W" else ()
        )

    def read(
        self, items: dict[str, list[Item]], matched: tuple[str, ...], retained: bool, arrival: float
    ) -> list[Entry]:
        """`items` are by tag, and `matched` is what the topic's wildcards matched."""
        entries: list[Entry] = []
        for captured, own in self._select(items):
            name = "/".join(matched + captured)[:MAX_TAG_LENGTH]
            if self.settings.turbines is None or name in self.settings.turbines:
                for item in own:
                    entries += self._entries(item, name, retained, arrival)
        return entries

    def _select(self, items: dict[str, list[Item]]) -> list[tuple[tuple[str, ...], list[Item]]]:
        if self._pattern:
            matches = map(self._pattern.fullmatch, items)
            return [(match.groups(), items[match[0]]) for match in matches if match]
        if self.settings.tag is None:
            return [((), own) for own in items.values()]
        return [((), items.get(self.settings.tag, []))]

    def _entries(self, item: Item, name: str, retained: bool, arrival: float) -> list[Entry]:
        try:
            time = self._time(item, retained, arrival)
        except RejectedError as error:
            return [_naming(item, error.rejection)]
        try:
            return [Reading(self._number, name, time, self._value(item, name))]
        except RejectedError as error:
            # A feed that sends on change has just said that its last value no longer stands.
            ends_hold = self._held and error.rejection.reason is not Reason.MALFORMED
            ending = [Reading(self._number, name, time, nan)] if ends_hold else []
            return [*ending, _naming(item, error.rejection)]

    def _time(self, item: Item, retained: bool, arrival: float) -> float | None:
        if item.stamp is not None:
            expected = arrival - self._delay_seconds
            return read_stamp(item.stamp, self.settings.time_unit, self._zone, expected)
        if retained:
            raise RejectedError(Reason.RETAINED, "a retained value with no stamp may be of any age")
        if self.settings.time:
            raise RejectedError(Reason.BAD_TIME, f"there is no stamp at {self.settings.time!r}")
        return None

    def _value(self, item: Item, name: str) -> float:
        if item.fault:
            raise RejectedError(Reason.BAD_QUALITY, f"the gateway reports {item.fault}")
        raw = read_flag(item.value) if self.measure == "curtailed" else read_number(item.value)
        if raw in self._sentinels:
            raise RejectedError(Reason.IMPLAUSIBLE, f"{raw:g} is a code for a missing value")
        if self.measure == "curtailed":
            return float(raw != 0)
        signed = 0.0 - raw if self.settings.flip_sign else raw
        if self.measure == "wind_speed":
            wind_ms = signed * WIND_UNITS_MS[self.settings.unit or "m/s"]
            if not is_plausible_wind(wind_ms):
                raise RejectedError(Reason.IMPLAUSIBLE, f"{wind_ms:g} m/s is no real wind speed")
            return wind_ms
        return self._power_kw(signed, name)

    def _power_kw(self, value: float, name: str) -> float:
        turbines, unit = self.settings.turbines, self.settings.unit or "kW"
        capacity_kw = turbines[name] if turbines else self._capacity_kw
        if unit == "%":
            power_kw = value * (capacity_kw if turbines else self._share_kw) / 100
        else:
            power_kw = value * POWER_UNITS_KW[unit]
        if self.measure == "setpoint":
            # Controllers say "no limit" with any large number.
            power_kw = min(power_kw, capacity_kw)
        if not is_plausible_power(power_kw, capacity_kw):
            raise RejectedError(
                Reason.IMPLAUSIBLE,
                f"{power_kw:g} kW cannot be real for a capacity of {capacity_kw:g} kW; "
                "if it keeps happening, check unit, flip_sign and capacity_kw",
            )
        return power_kw


def _naming(item: Item, rejection: Rejection) -> Rejection:
    if not item.tag:
        return rejection
    return Rejection(rejection.reason, f"{quote(item.tag)}: {rejection.explanation}")
