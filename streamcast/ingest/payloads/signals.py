"""One input of one site: picks its items out of a message, and makes readings of them."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import repeat
from math import nan
from typing import NamedTuple

from streamcast.engine.settings import WIND_SPEED_CEILING_MS
from streamcast.ingest.counter import ENERGY_UNITS_KWH
from streamcast.ingest.plausibility import (
    LARGEST_NUMBER,
    NEGATIVE_SENTINELS,
    NO_VALUE_CODES,
    POWER_UNITS_KW,
    REGISTER_LIMITS,
    WIND_UNITS_MS,
    is_lone_register_limit,
    is_plausible_power,
    is_plausible_wind,
    largest_source_kw,
)
from streamcast.ingest.readings import (
    Current,
    Entry,
    Flaw,
    Historical,
    Reading,
    RejectedError,
    Rejection,
    Retained,
    quote,
)
from streamcast.ingest.settings import FeedSettings
from streamcast.ingest.syntax.items import MAX_TAG_LENGTH, UNREADABLE, Item
from streamcast.ingest.syntax.patterns import tag_pattern
from streamcast.ingest.syntax.text import read_flag, read_number, read_stamp

MAX_REMEMBERED_NAMES = 5000

_FACTORS = POWER_UNITS_KW | WIND_UNITS_MS | ENERGY_UNITS_KWH
# In W they are a few kW, and so always near an idle farm's value.
_REGISTER_LIMITS_IN_W = (32767, 65535)


class OutOfRangeError(RejectedError):
    """A power that is refused for its size, which may show what is wrong with the feed."""

    def __init__(self, power_kw: float, explanation: str) -> None:
        super().__init__(Flaw.IMPLAUSIBLE, explanation)
        self.value = power_kw


class RegisterLimitError(OutOfRangeError):
    """The next reading may yet show that it was real."""

    def __init__(self, sent: float, power_kw: float, is_lone: Callable[[float], bool]) -> None:
        """`is_lone` takes the next power."""
        super().__init__(
            power_kw,
            f"{sent:.10g} is what a register shows when it has no value, "
            "and the reading before does not lead up to it",
        )
        self.is_lone = is_lone


class Scale:
    """One input's values: as kW, kWh, m/s or a flag, if they can be real."""

    def __init__(self, site: FeedSettings, number: int) -> None:
        feed = site.inputs[number]
        self._measure = measure = site.measure(feed)
        before = sum(f.matches for f in site.inputs[:number] if site.measure(f) == measure)
        self._share_kw = site.capacities(measure)[before]
        self._capacity_kw = feed.capacity_kw or largest_source_kw(self._share_kw, site.capacity)
        self._capacities_kw = feed.turbines or {}
        self._is_percent = feed.unit == "%"
        self._factor = _FACTORS.get(feed.unit or "", 1.0) * (-1 if feed.flip_sign else 1)
        self._codes = NEGATIVE_SENTINELS.union(
            feed.sentinels, _REGISTER_LIMITS_IN_W if feed.unit == "W" else ()
        )
        self._read_number = read_flag if measure == "curtailed" else read_number
        checks: dict[str, Callable[[float, float, str], float]] = {
            "curtailed": lambda sent, *_: float(sent != 0),
            "wind_speed": self._wind_ms,
        }
        self._check = self._energy_kwh if feed.is_counter else checks.get(measure, self._power_kw)
        self._previous: dict[str, float] = {}

    def read(self, item: Item, name: str) -> float:
        if item.fault:
            raise RejectedError(Flaw.BAD_QUALITY, f"the gateway reports {item.fault}")
        if isinstance(item.value, Rejection):
            raise RejectedError(item.value.reason, item.value.explanation)
        sent = self._read_number(item.value)
        if sent in self._codes:
            raise _code(sent)
        return self._check(sent, sent * self._factor + 0.0, name)

    def _energy_kwh(self, sent: float, energy_kwh: float, _name: str) -> float:
        """Only the readings before and after can show that one is wrong."""
        if abs(sent) > LARGEST_NUMBER:
            raise _code(sent)
        return energy_kwh

    def _wind_ms(self, sent: float, wind_ms: float, name: str) -> float:
        if not is_plausible_wind(wind_ms):
            raise RejectedError(Flaw.IMPLAUSIBLE, f"{wind_ms:g} m/s is no real wind speed")
        if self._is_register_limit(sent, wind_ms, name, WIND_SPEED_CEILING_MS):
            raise _code(sent)
        return wind_ms

    def _power_kw(self, sent: float, power_kw: float, name: str) -> float:
        capacity_kw = self._capacities_kw.get(name, self._capacity_kw)
        if self._is_percent:
            power_kw = power_kw * self._capacities_kw.get(name, self._share_kw) / 100
        if self._measure == "setpoint":
            # Controllers say "no limit" with any large number.
            power_kw = min(power_kw, capacity_kw)
        if not is_plausible_power(power_kw, capacity_kw):
            if sent in NO_VALUE_CODES or abs(sent) > LARGEST_NUMBER:
                raise _code(sent)
            raise OutOfRangeError(
                power_kw,
                f"{power_kw:g} kW cannot be real for a capacity of {capacity_kw:g} kW. "
                "If it keeps happening, check unit, flip_sign and capacity_kw",
            )
        if self._measure == "power" and self._is_register_limit(sent, power_kw, name, capacity_kw):
            previous_kw = self._previous.get(name, nan)
            is_lone = partial(is_lone_register_limit, sent, power_kw, previous_kw, capacity_kw)
            raise RegisterLimitError(sent, power_kw, is_lone)
        return power_kw

    def _is_register_limit(self, sent: float, value: float, name: str, capacity: float) -> bool:
        previous = self._previous
        if sent in REGISTER_LIMITS and is_lone_register_limit(
            sent, value, previous.get(name, nan), capacity
        ):
            return True
        if len(previous) > MAX_REMEMBERED_NAMES:
            previous.clear()
        previous[name] = value
        return False


def _code(sent: float) -> RejectedError:
    return RejectedError(Flaw.IMPLAUSIBLE, f"{sent:g} is a code for a missing value")


class Signal:
    def __init__(self, site: FeedSettings, number: int) -> None:
        self.settings = feed = site.inputs[number]
        self.number = number
        self.measure = site.measure(feed)
        self.is_held = site.hold(feed) > 0
        self._other_kind = Historical if self.is_held and feed.format == "sparkplug" else Reading
        self._scale = Scale(site, number)
        # Copied, since this runs for every reading and a setting is slow to look up.
        self._tag, self._turbines, self._time_unit = feed.tag, feed.turbines, feed.time_unit
        self._pattern = tag_pattern(feed.tag) if feed.tag and "*" in feed.tag else None
        self._zone = site.zone
        is_average = site.readings == "averages" and not (self.is_held or feed.is_counter)
        self._delay_seconds = site.period if is_average and feed.stamped == "start" else 0
        self._may_mix_tags = feed.tag is None and feed.format == "hivemq"
        self._doubted: dict[str, tuple[Reading, Callable[[float], bool]] | None] = {}
        """By name: a register's limit that awaits the next power. None if it cannot count."""
        self._latest_tags: dict[tuple[str, ...], str] = {}

    def read(
        self, items: dict[str, list[Item]], matched: tuple[str, ...], retained: bool, arrival: float
    ) -> list[Entry]:
        """`items` are by tag, and `matched` is what the topic's wildcards matched."""
        entries: list[Entry] = []
        if UNREADABLE in items:
            entries += [
                item.value for item in items[UNREADABLE] if isinstance(item.value, Rejection)
            ]
            items = {tag: own for tag, own in items.items() if tag != UNREADABLE}
        if self._may_mix_tags and (mixed := self._mixed_tags(list(items), matched)):
            return [mixed]
        for captured, own in self._select(items):
            name = "/".join(matched + captured)[:MAX_TAG_LENGTH]
            if self._turbines is None or name in self._turbines:
                for item in own:
                    self._read_item(item, name, retained, arrival, entries)
        return entries

    def _select(self, items: dict[str, list[Item]]) -> Iterable[tuple[tuple[str, ...], list[Item]]]:
        if self._pattern:
            matches = map(self._pattern.fullmatch, items)
            return [(match.groups(), items[match[0]]) for match in matches if match]
        if self._tag is None:
            return zip(repeat(()), items.values())
        return [((), items.get(self._tag, []))]

    def _mixed_tags(self, tags: list[str], matched: tuple[str, ...]) -> Rejection | None:
        """With no `tag` set, a topic that carries several would pass them all off as one."""
        if not tags:
            return None
        if len(self._latest_tags) > MAX_REMEMBERED_NAMES:
            self._latest_tags.clear()
        seen = dict.fromkeys([self._latest_tags.get(matched, tags[0]), *tags])
        self._latest_tags[matched] = tags[-1]
        if len(seen) == 1:
            return None
        explanation = f"the topic carries several tags, {quote(list(seen))}. Set tag to choose"
        return Rejection(Flaw.MALFORMED, explanation)

    def _read_item(
        self, item: Item, name: str, retained: bool, arrival: float, entries: list[Entry]
    ) -> None:
        kind, time = Current if item.is_current and self.is_held else self._other_kind, None
        if retained and kind is Reading:
            kind = Retained
        try:
            if item.stamp is None or (retained and kind is Current):
                self._check_unstamped(item, retained)
            else:
                time = read_stamp(
                    item.stamp, self._time_unit, self._zone, arrival - self._delay_seconds
                )
            value = self._scale.read(item, name)
        except RejectedError as error:
            entries += self._refuse(error, item.tag, kind(self.number, name, time, nan))
            return
        if self._doubted and (doubt := self._doubted.pop(name, None)):
            doubted, is_lone = doubt
            if not is_lone(value):
                entries.append(doubted)
        entries.append(kind(self.number, name, time, value))

    def _refuse(self, error: RejectedError, tag: str, blank: Reading) -> list[Entry]:
        """`blank` is the reading, with NaN for its value."""
        number, name, time, _ = blank
        rejection = error.rejection
        refused = Reading(
            number, name, time, error.value if isinstance(error, OutOfRangeError) else nan
        )
        if isinstance(error, RegisterLimitError) and len(self._doubted) < MAX_REMEMBERED_NAMES:
            may_count = time is not None and not (self.is_held or name in self._doubted)
            self._doubted[name] = (refused, error.is_lone) if may_count else None
        if tag:
            rejection = replace(rejection, explanation=f"{quote(tag)}: {error}")
        if not self._says_value_is_gone(rejection.reason, time):
            return [rejection]
        rejection = replace(rejection, reading=refused)
        return [blank, rejection] if self.is_held else [rejection]

    def _check_unstamped(self, item: Item, retained: bool) -> None:
        if retained:
            why = "has no stamp, so it may be of any age"
            if item.stamp is not None:
                why = "does not show that its edge node is still online"
            raise RejectedError(Flaw.RETAINED, f"a retained value {why}")
        if self.settings.time:
            raise RejectedError(
                Flaw.BAD_TIME,
                f"there is no stamp at {self.settings.time!r}. Check the input's time key",
            )

    def _says_value_is_gone(self, flaw: Flaw, time: float | None) -> bool:
        is_measurement = self.measure in ("power", "wind_speed")
        if flaw is Flaw.BAD_TIME:  # It has changed, at a time that is not known.
            return time is None and is_measurement
        if flaw is Flaw.MALFORMED:  # A word such as "offline" stands in the value's place.
            return is_measurement
        return flaw is not Flaw.RETAINED


class SiteSignal(NamedTuple):
    site: str
    signal: Signal
