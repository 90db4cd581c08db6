"""Decides which engine answers for a site, and has a new one built when that is out of date.

the checkpoint fits, and has learned the present history   it answers
the history was changed since, or only the model's settings   it answers during a rebuild
there is none that fits                                       a baseline answers during one
"""

import logging
from collections.abc import Callable, Set

from streamcast.daemon.sites.follower import DAMAGED, Follower
from streamcast.daemon.sites.rebuild import Rebuild
from streamcast.daemon.sites.rebuilder import Rebuilder
from streamcast.models.catalog import recipes_used
from streamcast.settings.config import Settings, SiteSettings
from streamcast.store.journal import Journal

log = logging.getLogger(__name__)

_SHORT_HISTORY_EVENTS = 1000
"""Learning so many takes little longer than preparing a baseline."""
_FORM = (
    "quantity", "capacity", "step_seconds", "horizon_seconds", "ramp_share", "schedules",
    "timezone",
)  # fmt: skip


class Succession:
    def __init__(
        self, rebuilder: Rebuilder, on_rebuilt: Callable[[], object], skip: Set[str]
    ) -> None:
        self.follower: Follower | None = None
        self.rebuild: Rebuild | None = None
        """While there is one, `follower` only stands in."""
        self.rebuilds = 0
        self._rebuilder = rebuilder
        self._on_rebuilt = on_rebuilt
        self._skip = skip
        self._wanted: tuple[str, int] | None = None
        """The fingerprint and the revision of the model that should answer."""
        self._distrust = ""

    def choose(self, journal: Journal, site: SiteSettings, settings: Settings) -> Follower:
        revision = journal.revision()
        if self.follower and self._is_settled(journal, revision.number):
            return self.follower
        if self._distrust and not self.rebuild:
            journal.drop_checkpoint()
        saved = Follower(journal, site, settings, self._skip)
        wanted, fits = (saved.fingerprint, revision.number), saved.restore()
        if fits and saved.revision == revision.number:
            return self._take_up(saved, wanted)
        if saved.misfit == DAMAGED:
            journal.drop_checkpoint()  # a damaged one, which must not pass for the rebuilt one
            self._wanted = None
        candidates = (self.follower, saved if fits else None)
        former = next((f for f in candidates if f and _can_stand_in(f, site, journal)), None)
        if wanted != self._wanted or not self.rebuild:
            cause = self._distrust or (revision.cause if fits else saved.misfit)
            rebuild = Rebuild(journal, site, settings, cause)
            if not (former or fits or self._distrust) and _is_short(journal, rebuild, settings):
                return self._rebuild_now(rebuild, Follower(journal, site, settings, self._skip))
            self._order(rebuild, journal, wanted)
        self.follower = former or Follower.baseline(journal, site, settings, self._skip)
        return self.follower

    def reconsider(self) -> None:
        """The settings have changed."""
        self._wanted = None

    def drop_follower(self, distrust: str = "") -> None:
        """Its engine has failed. With a reason to `distrust` it, its checkpoint goes too."""
        self.follower = None
        if not self.rebuild:
            self._distrust = distrust

    def cancel(self) -> None:
        if self.rebuild:
            self.rebuild.is_cancelled = True
        self.rebuild = None

    def _is_settled(self, journal: Journal, revision: int) -> bool:
        """Nothing has changed, and no rebuild has ended."""
        if self._wanted is None or self._wanted[1] != revision:
            return False
        return not (self.rebuild and journal.checkpoints.holds(*self._wanted))

    def _take_up(self, follower: Follower, wanted: tuple[str, int]) -> Follower:
        if self.rebuild or (self._wanted and self._wanted != wanted):
            self.rebuilds += 1
            log.info("site %r: its rebuilt model has taken over", follower.site.id)
        self.cancel()
        self.follower, self._wanted, self._distrust = follower, wanted, ""
        return follower

    def _rebuild_now(self, rebuild: Rebuild, follower: Follower) -> Follower:
        if sum(1 for _ in rebuild.steps()):
            log.info("site %r: rebuilt its model, because %s", rebuild.site.id, rebuild.cause)
            self.rebuilds += 1
        self.cancel()
        if not follower.restore():
            raise RuntimeError("the engine cannot restore what it has just saved")
        self._wanted = None
        return self._take_up(follower, (follower.fingerprint, follower.revision))

    def _order(self, rebuild: Rebuild, journal: Journal, wanted: tuple[str, int]) -> None:
        log.info("site %r: rebuilding its model, because %s", rebuild.site.id, rebuild.cause)
        self.cancel()
        self.rebuild, self._wanted = rebuild, wanted
        self._rebuilder.order(rebuild, lambda: journal.checkpoints.holds(*wanted), self._on_rebuilt)


def _can_stand_in(follower: Follower, site: SiteSettings, journal: Journal) -> bool:
    """Its forecasts must have the form that the settings ask for, and its time must be right."""
    if (follower.engine.end or 0) > (journal.newest_end() or 0):
        return False
    return all(getattr(follower.site, name) == getattr(site, name) for name in _FORM)


def _is_short(journal: Journal, rebuild: Rebuild, settings: Settings) -> bool:
    site = rebuild.site
    events = journal.count_history(most=_SHORT_HISTORY_EVENTS)
    is_slow = any(recipes_used((site.model, *site.extra_members), settings.recipes).values())
    is_short = not events or (events < _SHORT_HISTORY_EVENTS and not is_slow)
    return is_short and not rebuild.is_with_a_command()
