"""Decides which model answers for a site, and has a new one built when that is out of date.

    the checkpoint fits, and has learned the present history      it answers
    the history was changed since, or only the model's settings   it answers during a rebuild
    there is none that fits                                       a stand-in answers during one

After a bug of ours the site starts again from its checkpoint, without the event that it failed on.
At the third in a row the events are not to blame, and the model is rebuilt.
"""

import logging
from collections.abc import Callable
from typing import NamedTuple

from streamcast.daemon.sites.model import DAMAGED, SiteModel
from streamcast.daemon.sites.rebuild import Rebuild, Rebuilder
from streamcast.engine.event_codec import encode_event
from streamcast.models.catalog import recipes_used
from streamcast.settings.config import Settings, SiteSettings
from streamcast.store.journal import Journal

log = logging.getLogger(__name__)

_SHORT_HISTORY_EVENTS = 1000
"""Learning so many takes little longer than preparing a stand-in."""
_BUGS_BEFORE_A_REBUILD = 3
_FORM = (
    "quantity", "capacity", "step_seconds", "horizon_seconds", "ramp_share", "schedules",
    "timezone",
)  # fmt: skip


class _Version(NamedTuple):
    fingerprint: str
    revision: int


class ModelSelector:
    def __init__(self, rebuilder: Rebuilder, on_rebuilt: Callable[[], object]) -> None:
        self.model: SiteModel | None = None
        self.rebuild: Rebuild | None = None
        """While there is one, `model` only stands in."""
        self.rebuilds = 0
        self.revision = 0
        """Of the history, at the latest choice."""
        self._rebuilder, self._on_rebuilt = rebuilder, on_rebuilt
        self._wanted: _Version | None = None
        self._skipped: set[str] = set()
        """The events that an engine has failed on, encoded."""
        self._bugs_in_a_row = 0
        self._is_distrusted = False

    def choose(self, journal: Journal, site: SiteSettings, settings: Settings) -> SiteModel:
        revision = journal.revision()
        self.revision = revision.number
        if self.model and self._is_unchanged(journal, revision.number):
            return self.model
        saved = SiteModel(journal, site, settings, self._skipped)
        wanted, misfit = _Version(saved.fingerprint, revision.number), self._restore(saved)
        if not misfit and saved.revision == revision.number:
            return self._take_up(saved, wanted)
        candidates = (self.model, None if misfit else saved)
        former = next((m for m in candidates if m and _can_stand_in(m, site, journal)), None)
        if wanted != self._wanted or not self.rebuild:
            rebuild = Rebuild(journal, site, settings, misfit or revision.cause)
            if misfit and not (former or self._is_distrusted) and _is_short(rebuild):
                return self._rebuild_now(rebuild)
            self._order(rebuild, wanted)
        self.model = former or SiteModel.stand_in(journal, site, settings, self._skipped)
        return self.model

    def save(self) -> None:
        if not (self.model and self.model.unsaved_events):
            return
        if self.rebuild:
            self.model.mark_saved()
        else:
            self.model.save()
            self._skipped.clear()  # they now lie behind the checkpoint

    def reconsider(self) -> None:
        """The settings have changed."""
        self._wanted = None

    def note_success(self) -> None:
        self._bugs_in_a_row = 0

    def drop_model(self, after_bug: bool) -> None:
        event, self.model = self.model and self.model.applying, None
        self._bugs_in_a_row += after_bug
        if after_bug and self._bugs_in_a_row == _BUGS_BEFORE_A_REBUILD:
            self._skipped.clear()
            self._is_distrusted = not self.rebuild
        elif after_bug and event:
            self._skipped.add(encode_event(event))

    def cancel(self) -> None:
        if self.rebuild:
            self.rebuild.is_cancelled = True
        self.rebuild = None

    def _is_unchanged(self, journal: Journal, revision: int) -> bool:
        """Nor has a rebuild ended."""
        if self._wanted is None or self._wanted.revision != revision:
            return False
        return not (self.rebuild and journal.checkpoints.holds(*self._wanted))

    def _restore(self, model: SiteModel) -> str:
        """Why its checkpoint cannot be used, if so. A bad one must not pass for a rebuilt one."""
        if self._is_distrusted and not self.rebuild:
            model.journal.checkpoints.drop()
            return "its saved model kept failing"
        if (misfit := model.restore()) == DAMAGED:
            model.journal.checkpoints.drop()
            self._wanted = None
        return misfit

    def _take_up(self, model: SiteModel, wanted: _Version) -> SiteModel:
        if self.rebuild or (self._wanted and self._wanted != wanted):
            self.rebuilds += 1
            log.info("site %r: its rebuilt model has taken over", model.site.id)
        self.cancel()
        self.model, self._wanted, self._is_distrusted = model, wanted, False
        return model

    def _rebuild_now(self, rebuild: Rebuild) -> SiteModel:
        if sum(1 for _ in rebuild.steps()):
            log.info("site %r: rebuilt its model, because %s", rebuild.site.id, rebuild.cause)
            self.rebuilds += 1
        self.cancel()
        model = SiteModel(rebuild.journal, rebuild.site, rebuild.settings, self._skipped)
        if model.restore():
            raise RuntimeError("the engine cannot restore what it has just saved")
        self._wanted = None
        return self._take_up(model, _Version(model.fingerprint, model.revision))

    def _order(self, rebuild: Rebuild, wanted: _Version) -> None:
        log.info("site %r: rebuilding its model, because %s", rebuild.site.id, rebuild.cause)
        self.cancel()
        self.rebuild, self._wanted = rebuild, wanted
        checkpoints = rebuild.journal.checkpoints
        self._rebuilder.order(rebuild, lambda: checkpoints.holds(*wanted), self._on_rebuilt)


def _can_stand_in(model: SiteModel, site: SiteSettings, journal: Journal) -> bool:
    """Its forecasts must have the form that the settings ask for, and its time must be right."""
    if (model.engine.end or 0) > max(journal.newest_end() or 0, journal.newest_issue() or 0):
        return False
    return all(getattr(model.site, name) == getattr(site, name) for name in _FORM)


def _is_short(rebuild: Rebuild) -> bool:
    site = rebuild.site
    events = rebuild.journal.count_history(most=_SHORT_HISTORY_EVENTS)
    recipes = recipes_used((site.model, *site.extra_members), rebuild.settings.recipes)
    is_short = not events or (events < _SHORT_HISTORY_EVENTS and not any(recipes.values()))
    return is_short and not rebuild.is_with_a_command()
