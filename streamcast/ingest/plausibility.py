"""Which values can be real. Files and live feeds follow the same rule."""

from streamcast.engine.settings import WIND_SPEED_CEILING_MS

# Overproduction is a few percent, and standby consumption about one.
MOST_SHARE = 1.5
LEAST_SHARE = -0.1
MOST_WIND_MS = MOST_SHARE * WIND_SPEED_CEILING_MS

NEGATIVE_SENTINELS = frozenset(
    {-99.99, -999, -999.9, -999.99, -9999, -9999.9, -32767, -32768, -99999}
)
POSITIVE_SENTINELS = frozenset({999, 999.9, 9999, 9999.9, 32767, 65535, 99999, 999999})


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
