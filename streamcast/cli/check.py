"""`streamcast check`: tries the settings on the broker, and shows how messages are read."""

import argparse
import logging
import time
from functools import partial
from math import inf
from typing import TYPE_CHECKING

from streamcast.cli.config_option import add_config_option
from streamcast.cli.signals import catch_stop_signals
from streamcast.errors import OperationError
from streamcast.times import format_duration, parse_duration

if TYPE_CHECKING:
    from streamcast.cli.check_report import Report
    from streamcast.daemon.mqtt.terms import Terms
    from streamcast.settings.mqtt import MqttSettings

_say = partial(print, flush=True)


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)
    parser.add_argument(
        "--duration",
        default="10s",
        help="how long to listen; 0s only checks the settings (default: %(default)s)",
    )
    parser.add_argument("--messages", type=int, metavar="N", help="stop after this many messages")
    parser.add_argument("--site", metavar="ID", help="check only this site")


def execute(args: argparse.Namespace) -> int:
    from streamcast.cli.check_needs import acl_lines, writes
    from streamcast.cli.check_report import Report
    from streamcast.cli.check_rights import daemons_terms, find_refusals
    from streamcast.settings.config import load_settings

    seconds = parse_duration(args.duration)
    settings = load_settings(args.config)
    mqtt = settings.mqtt
    sites = {
        site.id: site for site in ([settings.site(args.site)] if args.site else settings.sites)
    }
    _say(f"{args.config} is valid. Sites: {', '.join(sites)}")
    _say("\nIf the broker has an ACL, these settings need the rights below.\n")
    _say(*acl_lines(settings), "", sep="\n")
    if not seconds:
        return 0

    # What the link would log is printed here instead.
    logging.getLogger("streamcast.daemon.mqtt").addHandler(logging.NullHandler())
    terms = daemons_terms(mqtt, settings.status_topic)
    for limit in terms.limits(mqtt.session_expiry_seconds).values():
        _say(f"Warning: {limit}.")
    refusals = _tell(find_refusals(mqtt, terms, writes(settings, sites)))
    if not refusals:
        _say(f"The broker accepts the forecasts and the status, over MQTT {terms.version}.")
    report = Report(sites, settings.clock)
    refusals += _tell(_listen(mqtt, terms, report, seconds, args.messages or inf))
    if refusals:
        more = f" (and {len(refusals) - 1} more above)" if refusals[1:] else ""
        raise OperationError(refusals[0] + more)
    return 0


def _tell(problems: list[str]) -> list[str]:
    for problem in problems:
        _say(f"Problem: {problem}.")
    return problems


def _listen(
    mqtt: "MqttSettings", terms: "Terms", report: "Report", seconds: int, most_messages: float
) -> list[str]:
    """Gives the broker's refusals of the rebirth requests."""
    from streamcast.cli.check_listener import Listener
    from streamcast.daemon.mqtt.findings import refusal_to_publish

    with Listener(mqtt, report.decoder.topics, terms) as listener:
        is_stopping = catch_stop_signals()
        _say(f"Connected to {mqtt.address}. Listening for {format_duration(seconds)}.")
        report.decoder.connected(time.time())
        deadline, left = time.monotonic() + seconds, most_messages
        while left > 0 and time.monotonic() < deadline and not is_stopping():
            for topic, payload in report.decoder.take_requests(time.time()):
                _say(f"Asking for births on {topic!r}, as request_rebirth allows.")
                listener.publish(topic, payload)
            if message := listener.receive():
                left -= 1
                for line in report.read(*message, time.time()):
                    _say(line)
        _say(*report.summary(), sep="\n")
        return [refusal_to_publish(*refusal) for refusal in listener.refusals().items()]
