"""`streamcast backup`: a consistent copy of the state."""

import argparse
from pathlib import Path

from streamcast.cli.config_option import add_config_option
from streamcast.cli.outputs import check_outputs
from streamcast.cli.state_options import existing_database


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "out", metavar="OUT.db", type=Path, help="the copy; an earlier one is replaced at the end"
    )
    add_config_option(parser)


def execute(args: argparse.Namespace) -> int:
    from streamcast.settings.config import load_settings
    from streamcast.store.backup import back_up

    path = existing_database(load_settings(args.config))
    in_use = [Path(f"{path}{suffix}") for suffix in ("", "-wal", "-shm")]
    check_outputs([args.out], [*in_use, path.with_name("lock"), args.config])
    back_up(path, args.out)
    print(f"Copied the state to {args.out} ({args.out.stat().st_size / 1e6:,.1f} MB).")
    return 0
