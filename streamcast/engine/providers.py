"""What each provider says of each step, by the runs that have arrived. Values are in kW."""

from collections.abc import Iterable

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.events import ProviderRun
from streamcast.engine.settings import LONGEST_HORIZON_SECONDS, ForecastSettings
from streamcast.engine.snapshot import ProviderSnapshot
from streamcast.models.interface import MOST_SOURCES
from streamcast.stateful import NamedSources
from streamcast.times import DAY

KEPT_PAST_SECONDS = DAY // 4
KEPT_AHEAD_SECONDS = LONGEST_HORIZON_SECONDS + DAY
_POWER, _ISSUED_AT = range(2)


class Providers(NamedSources):
    """Wherever a run has a value, it replaces its provider's earlier runs."""

    saved = ("saved_names", "revision", "start", "table", "issued_at")

    def __init__(self, settings: ForecastSettings) -> None:
        self._grid, self._step = settings.grid, settings.step_seconds
        self._capacity = settings.capacity
        self.names: list[str] = []
        self.revision = 0
        self.start = 0
        self.table: Array = np.empty((2, 0, 0))
        """The power and the issue time, for each provider and each step from `start` on."""
        self.issued_at: Indices = np.empty(0, np.int64)
        """Of each provider's newest run."""

    @property
    def reaches_until(self) -> int:
        return int(self.start + self._step * self.table.shape[2])

    def receive(self, run: ProviderRun, now: int) -> None:
        """`now` is the issue time of the first forecast that may use it."""
        step, first = self._step, now - KEPT_PAST_SECONDS // self._step * self._step
        power = _step_means(run, step, first, now + KEPT_AHEAD_SECONDS)
        if np.isnan(power).all():
            return
        place, issued_at = self._place_of(run.source.lower()), min(run.issued_at, now)
        kept = self.table[:, :, max((first - self.start) // step, 0) :]
        table = np.full((2, len(self.names), max(len(power), kept.shape[2])), np.nan)
        table[:, : kept.shape[1], : kept.shape[2]] = kept
        own = table[:, place, : len(power)]
        is_newer = ~np.isnan(power) & ~(own[_ISSUED_AT] > issued_at)
        is_news = (own[:, is_newer] != [power[is_newer], [issued_at] * is_newer.sum()]).any()
        own[_POWER, is_newer], own[_ISSUED_AT, is_newer] = power[is_newer], issued_at
        self.start, self.table, self.revision = first, table, self.revision + int(is_news)
        self.issued_at[place] = max(self.issued_at[place], issued_at)

    def sample(self, times: Array) -> Array:
        """As a view takes it, with the power in shares of capacity."""
        samples = self._at(times)
        samples[_POWER] /= self._capacity
        return samples

    def points(self, issued_at: int) -> dict[str, Array]:
        """Each provider's mean over each point of a forecast, if it has any."""
        edges = self._grid.edges
        power = self._at(issued_at + np.arange(0, edges[-1], self._step))[_POWER]
        if power.shape[1] > self._grid.leads:
            power = np.add.reduceat(power, edges[:-1] // self._step, axis=1) / np.diff(edges)
            power *= self._step
        has_any = (~np.isnan(power)).any(axis=1).tolist()
        return {name: power[place] for place, name in enumerate(self.names) if has_any[place]}

    def snapshots(
        self, shares: Array, waiting: Iterable[ProviderRun]
    ) -> tuple[ProviderSnapshot, ...]:
        """With each provider's newest run, even if that still waits for a forecast."""
        known = ~np.isnan(self.table[_POWER])
        steps = (known * np.arange(1, known.shape[1] + 1)).max(axis=1, initial=0)
        weights = dict(zip(self.names, shares.tolist(), strict=False))
        newest = {
            name: (int(self.issued_at[place]), self.start + self._step * int(steps[place]))
            for place, name in enumerate(self.names)
        }
        for run in waiting:
            name = run.source.lower()
            newest[name] = max(newest.get(name, (0, 0)), (run.issued_at, run.start[-1]))
        return tuple(
            ProviderSnapshot(name, *own, weights.get(name, 0.0)) for name, own in newest.items()
        )

    def _at(self, times: Array | Indices) -> Array:
        first = int(times[0] - self.start) // self._step
        samples = np.full((2, len(self.names), len(times)), np.nan)
        known = self.table[:, :, max(first, 0) : max(first + len(times), 0)]
        samples[:, :, max(-first, 0) :][:, :, : known.shape[2]] = known
        return samples

    def _place_of(self, name: str) -> int:
        """When there are too many, the one longest silent makes room."""
        if name not in self.names and len(self.names) < MOST_SOURCES:
            self.names.append(name)
            self.issued_at = np.append(self.issued_at, 0)
        elif name not in self.names:
            place = int(self.issued_at.argmin())
            self.names[place], self.table[:, place], self.issued_at[place] = name, np.nan, 0
        return self.names.index(name)


def _step_means(run: ProviderRun, step: int, first: int, latest: int) -> Array:
    """From `first` on; NaN for a step that the run covers less than half of."""
    starts, power = np.array(run.start, float), np.array(run.power_kw, float)
    lengths = np.diff(starts)
    lengths = np.r_[lengths, lengths[-1] if len(lengths) else step]
    # A row before a hole in the run lasts no longer than its neighbours do.
    around = np.maximum(np.r_[lengths[1:], 0], np.r_[0, lengths[:-1]])
    ends = starts + (np.minimum(lengths, around) if len(starts) > 2 else lengths)
    edges = np.arange(first, min(ends[-1], latest) + step, step)
    seconds = np.where(np.isnan(power), 0, ends - starts)
    times = np.column_stack([starts, ends]).ravel()

    def integral(parts: Array) -> Array:
        sums = np.column_stack([parts.cumsum() - parts, parts.cumsum()]).ravel()
        return np.asarray(np.diff(np.interp(edges, times, sums)))

    covered = integral(seconds)
    covered[covered < step / 2] = np.nan
    return integral(seconds * np.nan_to_num(power)) / covered
