"""Units, and which values can be real. Files and live feeds follow the same rules."""

from array import array
from math import nan

from streamcast.engine.settings import WIND_SPEED_CEILING_MS

POWER_UNITS_KW = {"W": 0.001, "kW": 1.0, "MW": 1000.0}
WIND_UNITS_MS = {"m/s": 1.0, "km/h": 1 / 3.6, "kn": 1852 / 3600, "mph": 0.44704}


# Overproduction is a few percent, and standby consumption about one.
MOST_SHARE = 1.5
LEAST_SHARE = -0.1
MOST_WIND_MS = MOST_SHARE * WIND_SPEED_CEILING_MS
LARGEST_NUMBER = 1e15
"""Beyond this lie only codes, such as the largest float."""

_NINES = {10**digits - 1 for digits in range(3, 10)}
"""From 999 to 999,999,999."""
NEGATIVE_SENTINELS = frozenset(
    -code for code in _NINES | {99.99, 999.9, 999.99, 9999.9, 32767, 32768}
)
POSITIVE_SENTINELS = frozenset(_NINES | {999.9, 9999.9, 32767, 65535})

NEAR_SHARE = 0.15
"""Of capacity. A register's limit is a real value only if a neighbour is this close."""

# The largest numbers of 16, 24 and 32 bits, with and without a sign, and the error codes by them.
_WHOLE_LIMITS = [2**bits - 1 for bits in (15, 16, 23, 24, 31, 32)] + [32766, 32768, 65534, 2**31]


def _register_limits() -> frozenset[float]:
    """Each as written, as a product with its scale, as a 32-bit float, and as that is printed."""
    limits = [
        scaled
        for limit in _WHOLE_LIMITS
        for scale in range(-6, 4)
        for scaled in (float(f"{limit}e{scale}"), limit * 10.0**scale)
    ]
    limits += array("f", limits)
    limits += [float(f"{limit:.{digits}g}") for limit in limits for digits in range(7, 16)]
    return frozenset(sign * limit for limit in limits for sign in (1, -1))


REGISTER_LIMITS = _register_limits()
"""What a register shows when it has no value, at any decimal scale."""
NO_VALUE_CODES = NEGATIVE_SENTINELS | (POSITIVE_SENTINELS - REGISTER_LIMITS)
"""A power that is refused as one of these is no sign of a wrong unit."""


def is_lone_register_limit(
    as_sent: float, value: float, previous: float, capacity: float, following: float = nan
) -> bool:
    """A farm can pass through 6553.5 kW, but does not leap there and back, nor stay there.

    `value` is `as_sent` in the unit of `capacity`. `previous` is the source's last value that was
    accepted, and `following` its next. Either may be NaN.
    """
    if as_sent not in REGISTER_LIMITS:
        return False
    is_near = any(
        0 < abs(value - other) <= NEAR_SHARE * capacity for other in (previous, following)
    )
    is_on_a_ramp = previous < value < following or following < value < previous
    return value == previous or not (is_near or is_on_a_ramp)


def is_plausible_power(power_kw: float, capacity_kw: float) -> bool:
    if power_kw in NEGATIVE_SENTINELS:
        return False
    # Up to its capacity, a farm can really produce 9999 kW.
    if power_kw > capacity_kw and power_kw in POSITIVE_SENTINELS:
        return False
    return LEAST_SHARE * capacity_kw <= power_kw <= MOST_SHARE * capacity_kw


def largest_source_kw(equal_share_kw: float, farm_kw: float) -> float:
    """What to allow a turbine or feeder whose own capacity is not known."""
    return min(2 * equal_share_kw, farm_kw)


def is_plausible_wind(wind_ms: float) -> bool:
    return 0 <= wind_ms <= MOST_WIND_MS
