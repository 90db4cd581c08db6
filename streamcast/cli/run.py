"""`streamcast run`: the daemon."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from streamcast.cli.file_options import add_config_option
from streamcast.cli.main import catch_reload_signal, catch_stop_signals

if TYPE_CHECKING:
    from streamcast.settings.config import Settings


def configure(parser: argparse.ArgumentParser) -> None:
    add_config_option(parser)
    parser.add_argument(
        "--validate", action="store_true", help="only say whether the settings can be used"
    )


def execute(args: argparse.Namespace) -> int:
    if args.validate:
        # systemd hides a unit's credentials from ExecReload. The daemon then checks them itself.
        is_reload = bool({"CREDENTIALS_DIRECTORY", "MAINPID"} & os.environ.keys())
        settings = _load(args.config, reads_secrets=not is_reload)
        print(f"{args.config} is valid, with {len(settings.sites):,} site(s).")
        return 0
    # Before the slow imports, so that even an early SIGTERM ends the process cleanly.
    is_stopping, wants_reload = catch_stop_signals(), catch_reload_signal()

    from streamcast.daemon.logs import configure_logging
    from streamcast.daemon.service import serve

    settings = _load(args.config)
    configure_logging(settings.log.level, settings.log.format)
    serve(settings, is_stopping, wants_reload, lambda: _load(args.config))
    return 0


def _load(path: Path, reads_secrets: bool = True) -> "Settings":
    from streamcast.settings.config import load_settings

    settings = load_settings(path)
    if reads_secrets:
        settings.mqtt.check_files()
        settings.metrics.read_token()
    return settings
