"""`streamcast demo`: a real farm, replayed through an embedded broker and the daemon."""

import argparse
import os
import time
from collections.abc import Iterable
from math import isfinite
from typing import TYPE_CHECKING

from streamcast.cli.signals import catch_stop_signals
from streamcast.times import parse_duration

if TYPE_CHECKING:
    from streamcast.daemon.demo import Moment

_HOUR_AHEAD = 5
"""The index of that lead, at the bundled farm's step."""
_ROWS_PER_HEADING = 30
_HEADING = """
                             measured   forecast for 1 h ahead     its RMSE over the past week
issued at (UTC)   status           kW       kW  80% band            model  persistence   skill"""
_WELCOME = """
La Haute Borne, 8,200 kW, from January 2014: six weeks at full speed, then step by step.

  page       {demo.daemon.page_url}
  metrics    {demo.daemon.page_url}metrics
  forecasts  {demo.broker_url}, topic {demo.forecast_topic}

It stops after {duration}, or at Ctrl-C."""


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

    from streamcast.daemon.demo import Demo
    from streamcast.daemon.logs import configure_logging

    configure_logging("warning", "text")
    print("Starting a broker and the daemon. The first start also compiles.", flush=True)
    deadline = float("inf")
    with Demo(is_stopping=lambda: is_interrupted() or time.monotonic() > deadline) as demo:
        deadline = time.monotonic() + duration_seconds
        print(_WELCOME.format(demo=demo, duration=args.duration), flush=True)
        last = _print_table(demo.play())
    print(f"\n{demo.forecasts:,} forecasts arrived over MQTT.")
    if last and isfinite(last.view.total.skill[-1]):
        skills = last.view.total.skill[[0, _HOUR_AHEAD, -1]]
        print(
            "Skill over persistence: {:.1%} at 10 min, {:.1%} at 1 h, {:.1%} at 4 h.".format(
                *skills
            )
        )
    print("For your own farm: streamcast backtest FILE --capacity-kw N")
    return 0


def _print_table(moments: Iterable["Moment"]) -> "Moment | None":
    """Gives the last."""
    moment = None
    for row, moment in enumerate(moments):
        if row % _ROWS_PER_HEADING == 0:
            print(_HEADING)
        message, errors = moment.message, moment.view.rolling
        point = message["points"][_HOUR_AHEAD]
        band = f"{point['p10']:,.0f} to {point['p90']:,.0f}"
        print(
            f"{message['issued_at'][:16].replace('T', ' '):<18}{message['status']:<10}"
            f"{_cell(moment.view.recent[-1], 'z9,.0f')}   {point['mean']:>6,.0f}  {band:<16}   "
            f"{_cell(errors.nrmse[_HOUR_AHEAD], '6.1%')}"
            f"{_cell(errors.persistence_nrmse[_HOUR_AHEAD], '13.1%')}"
            f"{_cell(errors.skill[_HOUR_AHEAD], 'z8.1%')}",
            flush=True,
        )
    return moment


def _cell(value: float, form: str) -> str:
    text = format(value, form)
    return text if isfinite(value) else "-".rjust(len(text))
