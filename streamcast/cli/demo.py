"""`streamcast demo`: a real farm, replayed through an embedded broker and the daemon."""

import argparse
import os
import time
from collections.abc import Iterable
from math import isfinite, nan
from typing import TYPE_CHECKING

from streamcast.cli.main import catch_stop_signals
from streamcast.times import format_time, parse_duration

if TYPE_CHECKING:
    from streamcast.demo.demo import Moment
    from streamcast.demo.made_up import DayAhead
    from streamcast.web.snapshot import SiteSnapshot

_HOUR_AHEAD = 5
"""The index of that lead, at the bundled farm's step."""
_FIRST_SCHEDULE_ROW, _ROWS_PER_SCHEDULE = 6, 24
_HOURS_PER_COLUMN = 3
_HEADING = """
la-haute-borne, real data    measured   forecast for 1 h ahead     its RMSE over the past week
issued at (UTC)   status           kW       kW  80% band            model  persistence   skill"""
_WELCOME = """
La Haute Borne, 8,200 kW, from January 2014: three weeks at full speed, then step by step.
It runs as two sites. la-haute-borne is the real data. made-up is the same farm with made-up
weather, storms, outages, providers and prices, to show the days ahead, a schedule and money.

  page       {demo.daemon.page_url}?site=made-up
  metrics    {demo.daemon.page_url}metrics
  forecasts  {demo.broker_url}, topic {demo.forecast_topic}
  schedule   {demo.broker_url}, topic {demo.schedule_topic}

It stops after {duration}, or at Ctrl-C."""
_DAY_AHEAD = """
made-up: its day-ahead schedule for {day}, fixed at {gate} UTC.
Its inputs are made up, so it has no accuracy figure. The page shows its money and providers.
{rows}
  made-up storm:  {storm}
  made-up outage: {outage}"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--duration", default="3min", help="stop after this long (default: %(default)s)"
    )


def execute(args: argparse.Namespace) -> int:
    duration_seconds = parse_duration(args.duration)
    is_interrupted = catch_stop_signals()
    # Settings meant for a real daemon must not point the demo at a real broker or state.
    for name in [name for name in os.environ if name.upper().startswith("STREAMCAST_")]:
        del os.environ[name]

    from streamcast.daemon.logs import configure_logging
    from streamcast.demo.demo import Demo

    configure_logging("warning", "text")
    print("Starting a broker and the daemon. The first start also compiles.", flush=True)
    deadline = float("inf")
    with Demo(is_stopping=lambda: is_interrupted() or time.monotonic() > deadline) as demo:
        deadline = time.monotonic() + duration_seconds
        print(_WELCOME.format(demo=demo, duration=args.duration), flush=True)
        last = _print_table(demo.play())
    print(f"\n{demo.forecasts:,} forecasts arrived over MQTT.")
    if last and isfinite(last.snapshot.total.skill[-1]):
        skills = last.snapshot.total.skill[[0, _HOUR_AHEAD, -1]]
        print(
            "Skill over persistence: {:.1%} at 10 min, {:.1%} at 1 h, {:.1%} at 4 h, "
            "on the real data alone.".format(*skills)
        )
    print("For your own farm: streamcast backtest FILE --capacity-kw N")
    return 0


def _print_table(moments: Iterable["Moment"]) -> "Moment | None":
    """Gives the last."""
    moment = None
    for row, moment in enumerate(moments):
        day_ahead = moment.day_ahead if row % _ROWS_PER_SCHEDULE == _FIRST_SCHEDULE_ROW else None
        if day_ahead:
            print(_day_ahead_text(day_ahead, moment.other))
        if day_ahead or row == 0:
            print(_HEADING)
        message, errors = moment.message, moment.snapshot.rolling
        point = message["points"][_HOUR_AHEAD]
        measured_kw = message["newest"]["value"] if message["newest"] else nan
        band = f"{point['p10']:,.0f} to {point['p90']:,.0f}"
        print(
            f"{_minute(message['issued_at']):<18}{message['status']:<10}"
            f"{_cell(measured_kw, 'z9,.0f')}   {point['mean']:>6,.0f}  {band:<16}   "
            f"{_cell(errors.nrmse[_HOUR_AHEAD], '6.1%')}"
            f"{_cell(errors.persistence_nrmse[_HOUR_AHEAD], '13.1%')}"
            f"{_cell(errors.skill[_HOUR_AHEAD], 'z8.1%')}",
            flush=True,
        )
    return moment


def _day_ahead_text(plan: "DayAhead", site: "SiteSnapshot") -> str:
    points, shown = plan.message["points"], slice(None, None, _HOURS_PER_COLUMN)
    cells = {
        "hour from (UTC)": [point["start"][11:16] for point in points],
        "made-up wind, m/s": [f"{speed:.1f}" for speed in plan.wind_ms],
        "in service, kW": [f"{kw:,.0f}" for kw in plan.available_kw],
        "filed, kW": [f"{point['value']:,.0f}" for point in points],
    }
    outage = plan.outage
    storm = next(iter(site.forecast.warnings), None) if site.forecast else None
    return _DAY_AHEAD.format(
        day=points[0]["start"][:10],
        gate=_minute(plan.message["issued_at"]),
        rows="\n".join(
            f"  {title:<18}" + "".join(f"{cell:>8}" for cell in row[shown])
            for title, row in cells.items()
        ),
        storm=f"{_period(storm.start, storm.end)}, chance of a stop {storm.chance:.0%}"
        if storm
        else "none in sight",
        outage=f"{_period(outage.start, outage.end)}, {outage.available_kw:,.0f} kW in service",
    )


def _period(start: int, end: int) -> str:
    return f"{_minute(format_time(start))} to {_minute(format_time(end))}"


def _minute(stamp: str) -> str:
    return stamp[:16].replace("T", " ")


def _cell(value: float, form: str) -> str:
    text = format(value, form)
    return text if isfinite(value) else "-".rjust(len(text))
