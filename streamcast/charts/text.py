"""Numbers and times as people read them, on the page, in reports and in the terminal."""

import math
from datetime import UTC, datetime, tzinfo

from streamcast.engine.settings import ForecastSettings
from streamcast.times import DAY, HOUR, MINUTE

UNKNOWN = "\N{EN DASH}"

_MEGAWATT_FARM_KW = 2000


def number(value: float | None, decimals: int = 0, unit: str = "") -> str:
    if value is None or not math.isfinite(value):
        return UNKNOWN
    return f"{value:z,.{decimals}f}\N{NO-BREAK SPACE}{unit}".rstrip()


def percent(share: float, decimals: int = 1) -> str:
    return number(100 * share, decimals, "%")


def amount(value: float, settings: ForecastSettings) -> str:
    """A power or a wind speed, in the unit of the site's charts."""
    unit, size, decimals = display_unit(settings)
    return number(value / size, decimals, unit)


def display_unit(settings: ForecastSettings) -> tuple[str, int, int]:
    """The unit that reads best, its size in the site's own unit, and the decimals to show."""
    if settings.quantity == "power" and settings.capacity >= _MEGAWATT_FARM_KW:
        return "MW", 1000, 2 if settings.capacity < 100_000 else 1
    return settings.unit, 1, 1


def error_unit(settings: ForecastSettings) -> tuple[str, float]:
    """The unit to show errors in, and the factor that takes a share of capacity there."""
    return ("% of capacity", 100) if settings.quantity == "power" else ("m/s", settings.capacity)


def time_name(moment: float, zone: tzinfo = UTC) -> str:
    return datetime.fromtimestamp(moment, zone).strftime("%-d %b, %H:%M %Z")


def period_name(start: float, end: float, zone: tzinfo = UTC) -> str:
    first, last = datetime.fromtimestamp(start, zone), datetime.fromtimestamp(end, zone)
    first_zone = "" if first.tzname() == last.tzname() else f" {first:%Z}"
    day = "%-d %b, " if first.year == last.year else "%-d %b %Y, "
    last_day = "" if first.date() == last.date() else day
    return f"{first:{day}%H:%M}{first_zone} to {last:{last_day}%H:%M %Z}"


def lead_name(seconds: int) -> str:
    if seconds > 2 * DAY and seconds % DAY == 0:
        return f"{seconds // DAY} d"
    return f"{seconds // HOUR} h" if seconds % HOUR == 0 else f"{seconds / MINUTE:g} min"
