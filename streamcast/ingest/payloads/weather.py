"""Weather runs, as plain JSON or as Open-Meteo's response."""

import re
from datetime import timedelta, timezone, tzinfo
from itertools import pairwise
from typing import Any
from zoneinfo import ZoneInfo

from streamcast.ingest.payloads.stamps import read_stamp
from streamcast.ingest.payloads.text import read_json, read_text
from streamcast.ingest.payloads.units import WIND_UNITS_MS
from streamcast.ingest.payloads.values import read_number
from streamcast.ingest.plausibility import is_plausible_wind
from streamcast.ingest.readings import Reason, RejectedError, WeatherReport, quote
from streamcast.ingest.settings import FeedSettings
from streamcast.times import DAY

MAX_WEATHER_POINTS = 10_000
HUB_HEIGHT_M = 100

_OPEN_METEO_WIND = re.compile(r"wind_?speed_(\d{1,4})m\w*", re.ASCII)
_OPEN_METEO_UNITS_MS = WIND_UNITS_MS | {"mp/h": WIND_UNITS_MS["mph"]}


def read_weather(payload: bytes, site: FeedSettings) -> WeatherReport:
    run = read_json(read_text(payload))
    if not isinstance(run, dict):
        raise _malformed("a weather run must be one JSON object")
    if "valid_at" in run:
        zone = ZoneInfo(site.timezone) if site.timezone else None
        return _report(run.get("issued_at"), run["valid_at"], run.get("wind_ms"), zone, 1.0)
    if run.get("error"):
        raise RejectedError(Reason.NO_VALUE, f"the weather service says {quote(run.get('reason'))}")
    return _open_meteo(run, site.weather.variable if site.weather else None)


def _open_meteo(run: dict[str, Any], wanted: str | None) -> WeatherReport:
    for block in ("minutely_15", "hourly"):
        table, units = run.get(block), run.get(f"{block}_units")
        if not (isinstance(table, dict) and isinstance(units, dict)):
            continue
        variable = wanted or _nearest_to_hub(table)
        if variable not in table:
            continue
        unit, offset = units.get(variable), run.get("utc_offset_seconds", 0)
        if not isinstance(unit, str) or unit not in _OPEN_METEO_UNITS_MS:
            raise _malformed(f"{quote(unit)} is not a unit of wind speed")
        if not isinstance(offset, int) or abs(offset) >= DAY:
            raise _malformed(f"{quote(offset)} is not an offset from UTC")
        # The response keeps one offset throughout, even across a clock change.
        zone = timezone(timedelta(seconds=offset))
        return _report(None, table.get("time"), table[variable], zone, _OPEN_METEO_UNITS_MS[unit])
    raise _malformed(f"the run has neither valid_at nor Open-Meteo's {wanted or 'wind speed'}")


def _nearest_to_hub(table: dict[str, Any]) -> str:
    matches = filter(None, map(_OPEN_METEO_WIND.fullmatch, table))
    nearest = min(matches, key=lambda match: abs(int(match[1]) - HUB_HEIGHT_M), default=None)
    return nearest[0] if nearest else ""


def _report(
    issued_at: object, stamps: object, speeds: object, zone: tzinfo | None, unit_ms: float
) -> WeatherReport:
    def seconds(stamp: object) -> int:
        return round(read_stamp(stamp, "auto", zone, expected=0))

    if not (isinstance(stamps, list) and isinstance(speeds, list) and len(stamps) == len(speeds)):
        raise _malformed("a run's times and wind speeds must be two lists of the same length")
    if len(stamps) > MAX_WEATHER_POINTS:
        raise RejectedError(Reason.TOO_LARGE, f"the run has over {MAX_WEATHER_POINTS:,} points")
    points = sorted(
        (seconds(stamp), read_number(speed) * unit_ms)
        for stamp, speed in zip(stamps, speeds, strict=True)
        if speed is not None
    )
    points = [point for point in points if is_plausible_wind(point[1])]
    if not points:
        raise RejectedError(Reason.NO_VALUE, "the run has no usable wind speed")
    valid_at, wind_ms = zip(*points, strict=True)
    if any(earlier == later for earlier, later in pairwise(valid_at)):
        raise _malformed("the run has a time twice")
    return WeatherReport(None if issued_at is None else seconds(issued_at), valid_at, wind_ms)


def _malformed(explanation: str) -> RejectedError:
    return RejectedError(Reason.MALFORMED, explanation)
