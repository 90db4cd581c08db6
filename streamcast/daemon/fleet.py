"""The daemon's sites and portfolios, and how they follow the settings and the commands."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from streamcast.daemon.mqtt.link import Link
from streamcast.daemon.pool import Pool
from streamcast.daemon.portfolios.worker import PortfolioWorker
from streamcast.daemon.sites.capacity import note_capacity
from streamcast.daemon.sites.desk import Desk
from streamcast.daemon.sites.feed import Feed
from streamcast.daemon.sites.neighbourhood import Neighbourhood
from streamcast.daemon.sites.outlets import EveryForecast, NewestForecast, Outlet
from streamcast.daemon.sites.rebuilder import Rebuilder
from streamcast.daemon.sites.worker import SiteWorker
from streamcast.engine.portfolio import PortfolioSite
from streamcast.settings.config import Published, Settings, SiteSettings
from streamcast.store.journal import Journal
from streamcast.store.retention import note_sites_in_use
from streamcast.store.store import Store, StoreError

Worker = SiteWorker | PortfolioWorker


@dataclass(frozen=True, slots=True)
class Site:
    settings: SiteSettings
    journal: Journal
    feed: Feed
    worker: SiteWorker


class Fleet:
    """Any thread may iterate over it. Only the intake's changes it, between two batches."""

    def __init__(self, store: Store, link: Link, pool: Pool, rebuilder: Rebuilder) -> None:
        self.feeds: dict[str, Feed] = {}
        self._store, self._link, self._pool, self._rebuilder = store, link, pool, rebuilder
        self._settings: Settings | None = None
        self._sites: dict[str, Site] = {}
        self._removed: dict[str, Site] = {}
        """Kept, so that a site that comes back never has two workers."""
        self.portfolios: tuple[PortfolioWorker, ...] = ()
        self._portfolios_ever: dict[str, PortfolioWorker] = {}
        self.leaving: tuple[Worker, ...] = ()
        """Removed, but still writing. They count as in use, so that nobody prunes them yet."""
        self._neighbourhood = Neighbourhood()
        self._others_version = store.others_version()
        self._revisions = self._stored_revisions()

    def __iter__(self) -> Iterator[Site]:
        return iter(self._sites.values())

    @property
    def workers(self) -> list[Worker]:
        return [*(site.worker for site in self), *self.portfolios]

    def wake(self, site: str) -> None:
        with suppress(StoreError):
            self._neighbourhood.note_news(site)
        self._sites[site].worker.wake()

    def apply(self, settings: Settings) -> None:
        """Sites whose settings are the same go on undisturbed. On a StoreError, all do."""
        former, sites = self._settings, {}
        is_all_new = former is None or _shared(former) != _shared(settings)
        wanted = {site.id for site in settings.sites} | {p.id for p in settings.portfolios}
        leaving = tuple(w for w in (*self.leaving, *self.workers) if w.site.id not in wanted)
        with self._store.transaction():
            self._note_in_use(wanted, leaving)
            for site in settings.sites:
                known = self._sites.get(site.id)
                is_same = known and known.settings == site and not is_all_new
                sites[site.id] = known if known and is_same else self._open(site, settings)
            portfolios = {
                site.id: (
                    site,
                    self._portfolios_ever.get(site.id) or self._new_portfolio(site, settings),
                )
                for site in settings.portfolio_sites()
            }
        self._neighbourhood.arrange(
            {n: (s.settings, s.journal, s.worker.wake) for n, s in sites.items()}
        )
        self._run_portfolios(portfolios, settings)
        for name, running in sites.items():
            if running is not self._sites.get(name):
                self._removed.pop(name, None)
                running.worker.change(running.settings, settings, running.journal)
        for name in self._sites.keys() - sites.keys():
            self._removed[name] = self._sites[name]
            self._sites[name].worker.close()
        self._settings, self.leaving = settings, leaving
        self._replace(sites)

    def keep_up(self) -> None:
        """Between two batches, and at least every second."""
        self._notice_commands()
        leaving = tuple(worker for worker in self.leaving if not worker.has_ended)
        if leaving != self.leaving:
            self._note_in_use({worker.site.id for worker in self.workers}, leaving)
            self.leaving = leaving

    def _note_in_use(self, running: set[str], leaving: tuple[Worker, ...]) -> None:
        in_use = running | {worker.site.id for worker in leaving}
        note_sites_in_use(self._store, in_use, int(time.time()))

    def _notice_commands(self) -> None:
        """Where a command has changed a history, the aligner goes on from its new end."""
        version = self._store.others_version()
        if version == self._others_version or self._settings is None:
            return
        revisions, sites = self._stored_revisions(), dict(self._sites)
        for name, site in self._sites.items():
            if revisions.get(name, 0) != self._revisions.get(name, 0):
                feed = Feed(site.settings, self._settings.clock, site.journal, site.feed)
                sites[name] = Site(site.settings, site.journal, feed, site.worker)
                site.worker.wake()
        self._others_version, self._revisions = version, revisions
        self._replace(sites)

    def _open(self, site: SiteSettings, settings: Settings) -> Site:
        journal = Journal(self._store, site.id, site)
        note_capacity(journal, site)
        if known := self._sites.get(site.id) or self._removed.get(site.id):
            return Site(
                site, journal, Feed(site, settings.clock, journal, known.feed), known.worker
            )
        worker = SiteWorker(
            site,
            settings,
            journal,
            self._outlet(site, settings),
            self._pool,
            self._rebuilder,
            Desk(self._store, self._link),
            self._neighbourhood,
            on_recorded=partial(self._wake_portfolios_of, site.id),
        )
        return Site(site, journal, Feed(site, settings.clock, journal), worker)

    def _outlet(self, site: Published, settings: Settings) -> Outlet:
        outlet_type = NewestForecast if settings.clock == "wall" else EveryForecast
        return outlet_type(site, settings.forecast_topic(site.id), self._link)

    def _new_portfolio(self, site: PortfolioSite, settings: Settings) -> PortfolioWorker:
        outlet, desk = self._outlet(site, settings), Desk(self._store, self._link)
        return PortfolioWorker(site, settings, self._store, outlet, desk, self._pool)

    def _run_portfolios(
        self, wanted: dict[str, tuple[PortfolioSite, PortfolioWorker]], settings: Settings
    ) -> None:
        for worker in self.portfolios:
            if worker.site.id not in wanted:
                worker.close()
        for name, (site, worker) in wanted.items():
            self._portfolios_ever[name] = worker
            worker.change(site, settings)
        self.portfolios = tuple(worker for _, worker in wanted.values())

    def _wake_portfolios_of(self, site: str) -> None:
        for worker in self.portfolios:
            if site in worker.site.members_kw:
                worker.wake()

    def _replace(self, sites: dict[str, Site]) -> None:
        self._sites = sites
        self.feeds.clear()
        self.feeds.update({name: site.feed for name, site in sites.items()})

    def _stored_revisions(self) -> dict[str, int]:
        return dict(self._store.query("SELECT site, revision FROM sites WHERE revision"))


def _shared(settings: Settings) -> object:
    """What every site's worker takes from the settings, beside its own."""
    retentions = settings.retention_seconds, settings.forecast_retention_seconds
    return settings.recipes, settings.mqtt.topic_prefix, retentions
