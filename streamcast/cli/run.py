"""`streamcast run`: the daemon."""

import argparse

from streamcast.cli.config_option import add_config_option
from streamcast.cli.signals import catch_stop_signals


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)


def execute(args: argparse.Namespace) -> int:
    # Before the slow imports, so that even an early SIGTERM ends the process cleanly.
    is_stopping = catch_stop_signals()

    from streamcast.daemon.logs import configure_logging
    from streamcast.daemon.service import serve
    from streamcast.daemon.settings import load_settings

    settings = load_settings(args.config)
    settings.mqtt.check_files()
    configure_logging(settings.log.level, settings.log.format)
    serve(settings, is_stopping)
    return 0
