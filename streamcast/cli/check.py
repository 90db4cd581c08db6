"""`streamcast check`: validates the settings, listens briefly, and shows how messages are read."""

import argparse
import time
from functools import partial
from math import inf

from streamcast.cli.config_option import add_config_option
from streamcast.cli.signals import catch_stop_signals
from streamcast.times import format_duration, parse_duration

_say = partial(print, flush=True)


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)
    parser.add_argument(
        "--duration",
        default="10s",
        help="how long to listen; 0s checks only the settings (default: %(default)s)",
    )
    parser.add_argument("--messages", type=int, metavar="N", help="stop after this many messages")
    parser.add_argument("--site", metavar="ID", help="check only this site")


def execute(args: argparse.Namespace) -> int:
    from streamcast.cli.check_listener import Listener
    from streamcast.cli.check_report import Report
    from streamcast.daemon.settings import load_settings

    seconds = parse_duration(args.duration)
    settings = load_settings(args.config)
    sites = {
        site.id: site for site in ([settings.site(args.site)] if args.site else settings.sites)
    }
    _say(f"{args.config} is valid. Sites: {', '.join(sites)}")
    if not seconds:
        return 0
    report = Report(sites, settings.clock)
    with Listener(settings.mqtt, report.decoder.topics) as listener:
        is_stopping = catch_stop_signals()
        _say(f"Connected to {settings.mqtt.address}. Listening for {format_duration(seconds)}.")
        report.decoder.connected(time.time())
        deadline, left = time.monotonic() + seconds, args.messages or inf
        while left > 0 and time.monotonic() < deadline and not is_stopping():
            for topic, payload in report.decoder.take_requests():
                _say(f"Asking for births on {topic!r}, as request_rebirth allows.")
                listener.publish(topic, payload)
            if message := listener.receive():
                left -= 1
                for line in report.read(*message, time.time()):
                    _say(line)
    _say(*report.summary(), sep="\n")
    return 0
