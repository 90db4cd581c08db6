"""The daemon's sites and portfolios, and how they follow the settings and the commands."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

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
from streamcast.store.history import note_capacity
from streamcast.store.journal import Journal
from streamcast.store.retention import note_sites_in_use
from streamcast.store.store import Store, StoreError
from streamcast.times import DAY, MINUTE, format_time

log = logging.getLogger(__name__)

AnyWorker = SiteWorker | PortfolioWorker

_SET_BACK_SECONDS = MINUTE
_MOST_AHEAD_SECONDS = 17 * DAY
"""No site issues further past its news. A clock that goes back by more is itself wrong."""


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
        self.portfolios: tuple[PortfolioWorker, ...] = ()
        self._store, self._rebuilder = store, rebuilder
        self._services = Services(store, link, pool, self._wake_portfolios_of)
        self._settings: Settings | None = None
        self._sites: dict[str, Site] = {}
        self._price_feeds: dict[str, Feed] = {}
        """Those of the portfolios."""
        self._workers_ever: dict[str, AnyWorker] = {}
        """Removed ones too, so that a site that comes back never has two workers."""
        self._leaving: tuple[AnyWorker, ...] = ()
        """Removed, but still writing. They count as in use, so that nobody prunes them yet."""
        self._neighbours = Neighbours()
        self._topics = RetainedTopics(store, link)
        self._others_version = store.others_version()
        self._revisions = self._stored_revisions()
        self._latest_time = time.time()

    def __iter__(self) -> Iterator[Site]:
        return iter(self._sites.values())

    @property
    def workers(self) -> list[AnyWorker]:
        return [*(site.worker for site in self), *self.portfolios]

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
        kept = {} if renew_all else self._unchanged(settings)
        with self._store.transaction():
            obsolete = self._topics.note(published, settings)
            self._note_in_use(wanted, leaving)
            sites = {s.id: kept.get(s.id) or self._open(s, settings) for s in settings.sites}
            portfolios = tuple(self._portfolio_worker(each, settings) for each in pools)
            self._price_feeds = {
                name: Feed(
                    feed, settings.clock, Journal(self._store, name, feed), self.feeds.get(name)
                )
                for name, feed in settings.feeds().items()
                if name not in sites
            }
        retained = self._topics.use(published, settings, obsolete)
        self._neighbours.arrange(
            {name: (s.settings, s.journal, s.worker.wake) for name, s in sites.items()}
        )
        for worker in {*self.workers} - {*(site.worker for site in sites.values()), *portfolios}:
            worker.remove()
        for name, site in sites.items():
            if site is not self._sites.get(name):
                site.worker.change(site.settings, settings, retained)
        for portfolio, worker in zip(pools, portfolios, strict=True):
            worker.change(portfolio, settings, retained)
        self._settings, self._leaving, self.portfolios = settings, leaving, portfolios
        self._replace(sites)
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

    def _unchanged(self, settings: Settings) -> dict[str, Site]:
        if not self._settings or _shared(self._settings) != _shared(settings):
            return {}
        known = self._sites
        return {
            s.id: known[s.id] for s in settings.sites if s.id in known and known[s.id].settings == s
        }

    def _open(self, site: SiteSettings, settings: Settings) -> Site:
        journal = Journal(self._store, site.id, site)
        note_capacity(journal, site)
        if settings.clock == "wall":
            _take_back_early_issues(journal, site)
        if not isinstance(worker := self._workers_ever.get(site.id), SiteWorker):
            worker = SiteWorker(site, settings, self._services, self._rebuilder, self._neighbours)
        return Site(
            site, journal, Feed(site, settings.clock, journal, self.feeds.get(site.id)), worker
        )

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
        revisions, sites = self._stored_revisions(), dict(self._sites)
        for name, site in self._sites.items():
            if revisions.get(name, 0) != self._revisions.get(name, 0):
                feed = Feed(site.settings, self._settings.clock, site.journal, site.feed)
                sites[name] = Site(site.settings, site.journal, feed, site.worker)
                site.worker.wake()
        for worker in self.portfolios:
            if revisions.get(worker.site.id) != self._revisions.get(worker.site.id):
                worker.wake()
        self._others_version, self._revisions = version, revisions
        self._replace(sites)

    def _wake_portfolios_of(self, site: str) -> None:
        for worker in self.portfolios:
            if site in worker.site.members_kw:
                worker.wake()

    def _replace(self, sites: dict[str, Site]) -> None:
        self._sites = sites
        self.feeds.clear()
        self.feeds.update({name: site.feed for name, site in sites.items()} | self._price_feeds)

    def _stored_revisions(self) -> dict[str, int]:
        return dict(self._store.query("SELECT site, revision FROM sites WHERE revision"))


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
