"""The entry point: finds the command, and turns errors into messages and exit statuses."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from streamcast import __version__
from streamcast.errors import InputError, OperationError

COMMANDS = {
    "run": ("run", "run the daemon"),
    "demo": ("demo", "replay a real farm through an embedded broker and the daemon"),
    "check": ("check", "validate the settings and show how arriving messages are read"),
    "read": ("read", "show how a history file is read"),
    "import": ("import_history", "load a site's history, so that it starts trained"),
    "replay": ("replay", "publish a history file to a broker"),
    "backtest": ("backtest", "walk through a history file as the daemon would"),
    "compare": ("compare", "score several models side by side"),
    "tune": ("tune", "search for better parameters of a model"),
}
"""Each command's module, which offers `configure(parser)` and `execute(args)`, and its summary."""


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    # The matrices are small: more BLAS threads only fight each other. Must precede numpy's import.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    args = _parser(chosen=arguments[0] if arguments else "").parse_args(arguments)
    try:
        return int(args.execute(args))
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Keep the final flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, OperationError, OSError) as error:
        print(f"streamcast: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="streamcast", description="Live wind power forecasts over MQTT."
    )
    parser.add_argument("--version", action="version", version=f"streamcast {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, (module_name, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = import_module(f"streamcast.cli.{module_name}")
            module.configure(command)
            command.set_defaults(execute=module.execute)
    return parser
