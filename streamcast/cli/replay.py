"""`streamcast replay`: publish a history file to a broker."""

import argparse
import sys
import time
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING

from streamcast.cli.file_options import add_file_options, read_series
from streamcast.cli.main import catch_stop_signals
from streamcast.data import LA_HAUTE_BORNE
from streamcast.errors import InputError
from streamcast.times import parse_duration

if TYPE_CHECKING:
    from streamcast.settings.config import Settings, SiteSettings

_DEFAULT_CONFIG = Path("config.toml")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Without FILE, the bundled farm is replayed. Readings keep their own times, so the daemon "
        'needs clock = "event".'
    )
    add_file_options(parser)
    for action in parser._actions:
        if action.dest == "files":
            action.nargs, action.required, action.default = "*", False, [LA_HAUTE_BORNE]
    add = parser.add_argument
    add("--config", type=Path, metavar="FILE", help="the daemon's settings (default: config.toml)")
    add("--site", metavar="ID", help="the site to play, if the settings have several")
    add("--url", help="the broker, in place of that in the settings")
    add("--topic", help="the topic, in place of the site's; then no settings are needed")
    add(
        "--speed",
        type=_speed,
        default=inf,
        help="how many times faster than real time: at 600, ten minutes pass each second; "
        'by default "max", which is as fast as the daemon follows',
    )
    add(
        "--wait",
        default="2s",
        metavar="DURATION",
        help="how long to wait for the daemon to be online (default: %(default)s)",
    )


def execute(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    from streamcast.daemon.logs import configure_logging
    from streamcast.demo.replay import Player, plain_topics, script, topics_of
    from streamcast.settings.config import load_mqtt_settings, load_settings

    wait_seconds = parse_duration(args.wait)
    configure_logging("warning", "text")
    config = args.config or _DEFAULT_CONFIG
    needs_config = args.config or not args.topic or config.exists()
    mqtt = load_mqtt_settings(config if needs_config else None, args.url)
    settings = None if args.topic else load_settings(config)
    site = _choose_site(settings, args.site) if settings else None
    if site:
        series = read_series(
            args,
            quantity=site.quantity,
            capacity_kw=site.capacity_kw,
            default_timezone=site.timezone,
        )
        if series.weather_ms is not None:
            print("The weather column is taken as known in advance.", file=sys.stderr)
        lines = script(series, topics_of(site, series), site)
    else:
        series = read_series(args)
        lines = script(series, plain_topics(args.topic, series))

    is_stopping = catch_stop_signals()
    sent = 0
    first_site = settings.sites[0].id if settings else None
    with Player(mqtt, site.id if site else args.site, is_stopping, first_site=first_site) as player:
        player.wait_for_daemon(wait_seconds)
        if warning := _WARNINGS.get(player.daemon_clock):
            print(f"warning: {warning}", file=sys.stderr)
        began = time.monotonic()
        with tqdm(total=len(series.values), unit=" rows", leave=False, disable=None) as progress:
            for line in lines:
                player.wait(began + (line.time - series.start) / args.speed - time.monotonic())
                if is_stopping():
                    break
                player.play(line)
                sent += 1
                progress.update((line.time - series.start) // series.step_seconds - progress.n)
        player.finish()
    print(f"Published {sent:,} messages to {mqtt.address}.")
    return 130 if is_stopping() else 0


_WARNINGS = {
    None: "no daemon is seen online for these readings, so the replay cannot keep to its pace. "
    "A broker drops what it cannot queue: Mosquitto, all past 1,000 messages.",
    "wall": 'the daemon runs on the wall clock and refuses old readings; set clock = "event".',
}


def _choose_site(settings: "Settings", name: str | None) -> "SiteSettings":
    if name is None and len(settings.sites) > 1:
        raise InputError("the settings have several sites; choose one with --site")
    return settings.site(name) if name else settings.sites[0]


def _speed(text: str) -> float:
    try:
        speed = inf if text == "max" else float(text.removesuffix("x"))
    except ValueError:
        speed = 0
    if not speed > 0:
        raise argparse.ArgumentTypeError(f'{text!r} is neither a number above 0 nor "max"')
    return speed
