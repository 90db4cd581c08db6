"""What the commands that read the daemon's settings share."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from streamcast.cli.file_options import read_series

if TYPE_CHECKING:
    from streamcast.ingest.series import Series
    from streamcast.settings.config import SiteSettings


def add_config_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        default=Path("config.toml"),
        metavar="FILE",
        help="the settings (default: %(default)s)",
    )


def read_site_series(args: argparse.Namespace, site: "SiteSettings") -> "Series":
    """The command's files, read with what the site's settings say about them."""
    series = read_series(
        args, quantity=site.quantity, capacity_kw=site.capacity_kw, default_timezone=site.timezone
    )
    if series.weather_ms is not None:
        print("The weather column is taken as known in advance.", file=sys.stderr)
    return series
