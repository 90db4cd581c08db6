"""The daemon's sites and portfolios, and how they follow the settings and the commands."""

import logging
import time
from contextlib import suppress

from streamcast.daemon.mqtt.link import Link
from streamcast.daemon.pool import Pool
from streamcast.daemon.portfolios import PortfolioWorker
from streamcast.daemon.retained import RetainedTopics
from streamcast.daemon.sites.feed import Feed
from streamcast.daemon.sites.neighbours import Neighbours
from streamcast.daemon.sites.rebuild import Rebuilder
from streamcast.daemon.sites.worker import SiteWorker
from streamcast.daemon.worker import Services
from streamcast.engine.portfolio import PortfolioSite
from streamcast.settings.config import Published, Settings, SiteSettings
from streamcast.store.capacities import note_capacity
from streamcast.store.journal import Journal
from streamcast.store.retention import note_sites_in_use, stored_revisions
from streamcast.store.store import Store, StoreError
from streamcast.times import DAY, MINUTE, format_time

log = logging.getLogger(__name__)

AnyWorker = SiteWorker | PortfolioWorker

_SET_BACK_SECONDS = MINUTE
_MOST_AHEAD_SECONDS = 17 * DAY
"""No site issues further past its news. A clock that goes back by more is itself wrong."""


class Fleet:
    """Any thread may look at it. Only the intake's changes it, between two batches."""

    def __init__(self, store: Store, link: Link, pool: Pool, rebuilder: Rebuilder) -> None:
        self.feeds: dict[str, Feed] = {}
        """By id, those of the sites, and of the portfolios that read prices."""
        self.workers: tuple[AnyWorker, ...] = ()
        self._portfolios: tuple[PortfolioWorker, ...] = ()
        self._store, self._rebuilder = store, rebuilder
        self._services = Services(store, link, pool, self._wake_portfolios_of)
        self._settings: Settings | None = None
        self._sites: dict[str, SiteSettings] = {}
        self._workers_ever: dict[str, AnyWorker] = {}
        """Removed ones too, so that a site that comes back never has two workers."""
        self._leaving: tuple[AnyWorker, ...] = ()
        """Removed, but still writing. They count as in use, so that nobody prunes them yet."""
        self._neighbours = Neighbours()
        self._topics = RetainedTopics(store, link)
        self._others_version = store.others_version()
        self._revisions = stored_revisions(store)
        self._latest_time = time.time()

    def wake(self, site: str) -> None:
        """Its journal has grown."""
        with suppress(StoreError):
            self._neighbours.note_news(site)
        self._workers_ever[site].wake()

    def apply(self, settings: Settings, renew_all: bool = False) -> None:
        """Sites whose settings are the same go on undisturbed. On a StoreError, all do."""
        pools = settings.portfolio_sites()
        published: list[Published] = [*settings.sites, *pools]
        wanted = {each.id for each in published}
        leaving = tuple(w for w in (*self._leaving, *self.workers) if w.site.id not in wanted)
        is_alike = self._settings and _shared(self._settings) == _shared(settings) and not renew_all
        kept = {site.id for site in settings.sites if is_alike and self._sites.get(site.id) == site}
        with self._store.transaction():
            obsolete = self._topics.note(published, settings)
            self._note_in_use(wanted, leaving)
            for site in (each for each in settings.sites if each.id not in kept):
                self._prepare_history(site, settings)
            sites = tuple(self._site_worker(each, settings) for each in settings.sites)
            portfolios = tuple(self._portfolio_worker(each, settings) for each in pools)
            feeds = {
                name: self.feeds[name] if name in kept else self._feed(each, settings)
                for name, each in settings.feeds().items()
            }
        retained = self._topics.use(published, settings, obsolete)
        self._neighbours.arrange(
            {
                site.id: (site, Journal(self._store, site.id, site), worker.wake)
                for site, worker in zip(settings.sites, sites, strict=True)
            }
        )
        for removed in {*self.workers} - {*sites, *portfolios}:
            removed.remove()
        for site, site_worker in zip(settings.sites, sites, strict=True):
            if site.id not in kept:
                site_worker.change(site, settings, retained)
        for portfolio, worker in zip(pools, portfolios, strict=True):
            worker.change(portfolio, settings, retained)
        self._settings, self._leaving, self._portfolios = settings, leaving, portfolios
        # In place, since the intake holds it, and no other thread ever misses a feed that stays.
        self.feeds.update(feeds)
        self._sites = {site.id: site for site in settings.sites}
        self.workers = (*sites, *portfolios)
        for name in self.feeds.keys() - feeds.keys():
            del self.feeds[name]
        self._workers_ever |= {worker.site.id: worker for worker in self.workers}

    def keep_up(self) -> None:
        """Between two batches, and at least every second."""
        self._notice_commands()
        if self._settings and time.time() < self._latest_time - _SET_BACK_SECONDS:
            self._latest_time = time.time()
            self.apply(self._settings, renew_all=True)
        self._latest_time = max(self._latest_time, time.time())
        self._topics.clear_obsolete(self._is_settled)
        leaving = tuple(worker for worker in self._leaving if not worker.is_settled)
        if leaving != self._leaving:
            self._note_in_use({worker.site.id for worker in self.workers}, leaving)
            self._leaving = leaving

    def _prepare_history(self, site: SiteSettings, settings: Settings) -> None:
        journal = Journal(self._store, site.id, site)
        note_capacity(journal)
        if settings.clock == "wall":
            _take_back_early_issues(journal, site)

    def _feed(self, site: SiteSettings, settings: Settings) -> Feed:
        journal = Journal(self._store, site.id, site)
        return Feed(site, settings.clock, journal, former=self.feeds.get(site.id))

    def _site_worker(self, site: SiteSettings, settings: Settings) -> SiteWorker:
        if isinstance(worker := self._workers_ever.get(site.id), SiteWorker):
            return worker
        return SiteWorker(site, settings, self._services, self._rebuilder, self._neighbours)

    def _portfolio_worker(self, portfolio: PortfolioSite, settings: Settings) -> PortfolioWorker:
        if isinstance(worker := self._workers_ever.get(portfolio.id), PortfolioWorker):
            return worker
        return PortfolioWorker(portfolio, settings, self._services)

    def _is_settled(self, site: str) -> bool:
        return site not in self._workers_ever or self._workers_ever[site].is_settled

    def _note_in_use(self, running: set[str], leaving: tuple[AnyWorker, ...]) -> None:
        in_use = running | {worker.site.id for worker in leaving}
        note_sites_in_use(self._store, in_use, int(time.time()))

    def _notice_commands(self) -> None:
        """Where a command has changed a history, the aligner goes on from its new end."""
        version = self._store.others_version()
        if version == self._others_version or self._settings is None:
            return
        revisions = stored_revisions(self._store)
        for worker in self.workers:
            if revisions.get(name := worker.site.id) != self._revisions.get(name):
                if name in self._sites:
                    self.feeds[name] = self._feed(self._sites[name], self._settings)
                worker.wake()
        self._others_version, self._revisions = version, revisions

    def _wake_portfolios_of(self, site: str) -> None:
        for worker in self._portfolios:
            if site in worker.site.members_kw:
                worker.wake()


def _take_back_early_issues(journal: Journal, site: SiteSettings) -> None:
    """Those of a clock that was ahead would hold back every forecast until their time."""
    now, newest = int(time.time()), journal.newest_issue() or 0
    ahead_from = now + site.max_skew_seconds + site.step_seconds
    # A reading from that time shows that it is the present clock which is wrong.
    if (
        ahead_from < newest < now + _MOST_AHEAD_SECONDS
        and (journal.newest_value_end() or 0) <= ahead_from
    ):
        log.warning(
            "site %r: the clock was set back, so its forecasts up to %s are made again",
            *(site.id, format_time(newest)),
        )
        journal.drop_issues_after(now)
        journal.revise("the clock was set back")


def _shared(settings: Settings) -> object:
    """What every site's worker takes from the settings, beside its own."""
    retentions = settings.retention_seconds, settings.forecast_retention_seconds
    return settings.recipes, settings.mqtt.topic_prefix, retentions
