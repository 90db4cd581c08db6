"""The process: finds the command, catches signals, and turns errors into exit statuses."""

import argparse
import atexit
import gc
import io
import os
import signal
import sys
from collections.abc import Callable, Sequence
from importlib import import_module

from streamcast import __version__
from streamcast.errors import InputError, OperationError

COMMANDS = {
    "run": ("run", "read the plant's power from the broker, and publish forecasts"),
    "demo": ("demo", "watch it forecast a real farm's past; needs no broker or settings"),
    "check": ("check", "test the settings and the broker, and show how messages are read"),
    "read": ("read", "print an export as clean CSV, and say how it was understood"),
    "weather": ("weather", "download a site's past weather runs from Open-Meteo"),
    "import": ("state_history", "load a site's history, weather, providers' forecasts or prices"),
    "export": ("state", "print a site's history, forecasts or schedule as CSV"),
    "report": ("state", "show a site's scores, providers and money over a period"),
    "forget": ("state_history", "drop a period of a site's history, and retrain it"),
    "capacity": ("state_history", "show or correct the capacity that a farm had in the past"),
    "backup": ("state", "copy the state, also while the daemon runs"),
    "prune": ("state", "delete what is stored of removed sites, and shrink the file"),
    "replay": ("replay", "send a history file to a broker, as the plant would"),
    "backtest": ("backtest", "show how good the forecasts would have been on your history"),
    "compare": ("compare", "score several models side by side"),
    "tune": ("tune", "search for better parameters of a model"),
}
"""Each command's module and summary.

The module offers `configure(parser)` and `execute(args)`, or if it has several commands,
`configure_NAME` and `execute_NAME`.
"""


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    # The matrices are small: more BLAS threads only fight each other. Must precede numpy's import.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    atexit.register(gc.freeze)  # Collecting every loaded module at exit takes a quarter second.
    if isinstance(sys.stdout, io.TextIOWrapper):  # A locale may lack the letters of a site's id.
        sys.stdout.reconfigure(errors="backslashreplace")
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
        prog="streamcast",
        description="Live wind power forecasts over MQTT.",
        epilog="Start with `streamcast demo`. `streamcast COMMAND --help` lists a command's flags.",
    )
    parser.add_argument("--version", action="version", version=f"streamcast {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, (module_name, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = import_module(f"streamcast.cli.{module_name}")
            suffix = f"_{name}" if hasattr(module, f"execute_{name}") else ""
            getattr(module, f"configure{suffix}")(command)
            command.set_defaults(execute=getattr(module, f"execute{suffix}"))
    return parser


def catch_stop_signals() -> Callable[[], bool]:
    """From now on SIGTERM, SIGHUP and Ctrl-C only make the returned function true."""
    received: list[int] = []
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as by nohup
            signal.signal(number, lambda number, _frame: received.append(number))
    return lambda: bool(received)


def catch_reload_signal() -> Callable[[], bool]:
    """From now on SIGHUP only makes the returned function true, for one call."""
    received: list[int] = []
    signal.signal(signal.SIGHUP, lambda number, _frame: received.append(number))

    def take() -> bool:
        count = len(received)
        del received[:count]
        return count > 0

    return take
