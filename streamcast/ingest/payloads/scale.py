"""One input's values: as kW, kWh, m/s or a flag, if they can be real."""

from collections.abc import Callable
from math import nan

from streamcast.engine.settings import WIND_SPEED_CEILING_MS
from streamcast.ingest.counter import ENERGY_UNITS_KWH
from streamcast.ingest.plausibility import (
    NEGATIVE_SENTINELS,
    NO_VALUE_CODES,
    REGISTER_LIMITS,
    is_lone_register_limit,
    is_plausible_power,
    is_plausible_wind,
    largest_source_kw,
)
from streamcast.ingest.readings import Flaw, RejectedError, Rejection
from streamcast.ingest.settings import FeedSettings
from streamcast.ingest.syntax.items import Item
from streamcast.ingest.syntax.units import POWER_UNITS_KW, WIND_UNITS_MS
from streamcast.ingest.syntax.values import read_flag, read_number

MAX_REMEMBERED_NAMES = 5000
LARGEST_NUMBER = 1e15
"""Beyond this lie only codes, such as the largest float."""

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


class Scale:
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
        self._doubted: dict[str, tuple[float, float, float] | None] = {}
        """By name: a register's limit as sent, in kW, and the power before. None if it repeated."""

    def read(self, item: Item, name: str) -> float:
        if item.fault:
            raise RejectedError(Flaw.BAD_QUALITY, f"the gateway reports {item.fault}")
        if isinstance(item.value, Rejection):
            raise RejectedError(item.value.reason, item.value.explanation)
        sent = self._read_number(item.value)
        if sent in self._codes:
            raise _code(sent)
        return self._check(sent, sent * self._factor + 0.0, name)

    def clears_doubt(self, name: str, following_kw: float) -> bool:
        """Whether the register's limit that came before this power was a real value after all."""
        if (doubt := self._doubted.pop(name, None)) is None:
            return False
        capacity_kw = self._capacities_kw.get(name, self._capacity_kw)
        return not is_lone_register_limit(*doubt, capacity_kw, following_kw)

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
            doubt = sent, power_kw, self._previous.get(name, nan)
            if len(self._doubted) < MAX_REMEMBERED_NAMES:
                self._doubted[name] = None if name in self._doubted else doubt
            raise RegisterLimitError(
                power_kw,
                f"{sent:.10g} is what a register shows when it has no value, "
                "and the reading before does not lead up to it",
            )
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
