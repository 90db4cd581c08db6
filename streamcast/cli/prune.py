"""`streamcast prune`: delete what is stored of removed sites, and shrink the file."""

import argparse

from streamcast.cli.config_option import add_config_option
from streamcast.cli.state_options import existing_database
from streamcast.errors import InputError, OperationError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sites",
        metavar="SITE",
        nargs="*",
        help="a site that is not in the settings; without any, such sites are only listed",
    )
    add_config_option(parser)


def execute(args: argparse.Namespace) -> int:
    from streamcast.settings.config import load_settings
    from streamcast.store.database import is_in_use
    from streamcast.store.retention import drop_site, stored_sites
    from streamcast.store.store import Store

    settings = load_settings(args.config)
    existing_database(settings)
    in_settings = {site.id for site in settings.sites} | {p.id for p in settings.portfolios}
    with Store(settings.state_dir, shared=True) as store:
        removed = {s.id: s.removed_at for s in stored_sites(store) if s.id not in in_settings}
        listed = ", ".join(map(repr, removed)) or "none"
        for site in args.sites:
            if site in in_settings:
                raise InputError(f"{site!r} is still in {args.config}; remove it there first")
            if site not in removed:
                raise InputError(f"nothing is stored of {site!r}; the removed sites are: {listed}")
            if removed[site] is None and is_in_use(settings.state_dir):
                raise OperationError(
                    f"the daemon still runs {site!r}; reload its settings first, "
                    "and give it a few seconds to finish with the site"
                )
        before = store.path.stat().st_size
        for site in args.sites:
            drop_site(store, site)
            print(f"Deleted the history, model, forecasts and scores of {site}.")
        if not args.sites:
            advice = " To delete one, run `streamcast prune SITE`." if removed else ""
            print(f"Sites that are stored, but not in the settings: {listed}.{advice}")
        store.shrink()
        after = store.path.stat().st_size
    print(f"The database went from {before / 1e6:,.1f} MB to {after / 1e6:,.1f} MB.")
    return 0
