"""What each weather source is worth at this farm, and whether it still makes sense."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from streamcast.arrays import Array, Mask
from streamcast.models.interface import Grid, Memory
from streamcast.models.running import RunningValue
from streamcast.models.runs import MOST_SOURCES
from streamcast.models.weather.curve import CURVE_WINDS_MS, Curves, TypicalCurve
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

READY_AFTER_HOURS = 24
SHOWN_FROM_HOURS = 2
SCALES = np.geomspace(0.25, 3, 40)
"""Factors that may turn a source's wind into the turbines' own, which is at another height."""
SCALE_EVIDENCE = 0.5
"""A scale is e times less likely for this much more squared error, summed over hours."""
EVEN_WEIGHTS_EVIDENCE = 0.6
"""Likewise, what draws the sources' weights toward each other."""
NEWEST_RUN_EVIDENCE = 1.0
"""Likewise, what holds a source to its newest run."""
MOST_FROM_EARLIER_RUNS = 0.8
LEAST_ATTENTION, EXTRA_ATTENTION = 0.5, 2.0
"""Every source has the first, and the best one all of the second as well."""

NOISE_ABOVE_USUAL, NOISE_ABOVE_MS = 3.0, 1.5
"""A run is noise if its wind bends from hour to hour by more than both."""
INDEPENDENT_HOURS = 3
"""Errors this far apart count as separate evidence."""
FULL_TRUST_BELOW, NO_TRUST_ABOVE, MOST_DOUBT = 1.5, 3.0, 4.0
DOUBT_FADES_HOURS = 10 * DAY / HOUR
DISTRUSTED_WEIGHT = 0.05
"""A distrusted source is still learned a little, in case it has changed for good."""


class SourceSkill(Stateful):
    """Every array has a row for each of MOST_SOURCES."""

    saved = (
        "power_mean", "power_square", "names", "hours", "scale_errors", "products", "mass",
        "curves", "doubt", "roughness", "revision_sums",
    )  # fmt: skip

    def __init__(self, grid: Grid, memory: Memory, typical: TypicalCurve) -> None:
        self.grid, self.memory, self.typical = grid, memory, typical
        self.power_mean = RunningValue(grid.steps(memory.slow_seconds))
        self.power_square = RunningValue(grid.steps(memory.slow_seconds))
        self.names = np.array([], dtype=str)
        self.hours: Array = np.zeros(MOST_SOURCES)
        self.scale_errors: Array = np.zeros((MOST_SOURCES, len(SCALES)))
        self.products: Array = np.zeros((MOST_SOURCES, MOST_SOURCES))
        """The sums of one source's error times another's, through the typical curve."""
        self.mass = 0.0
        self.curves = Curves(MOST_SOURCES, typical)
        self.doubt: Array = np.zeros(MOST_SOURCES)
        """Page's cumulative sum of the evidence that the farm's mean power does better."""
        self.roughness: Array = np.zeros(MOST_SOURCES)
        """As it usually is."""
        self.revision_sums: Array = np.zeros((MOST_SOURCES, 2))
        """For a regression of the newest run's miss on what the earlier runs would change."""

    @property
    def power_variance(self) -> float:
        """The squared error that there would be with no weather at all."""
        return max(self.power_square.mean - self.power_mean.mean**2, 0.0)

    def enrol(self, names: Sequence[str]) -> None:
        """A source that takes over another's place starts from nothing."""
        for place, (old, new) in enumerate(zip(self.names, names, strict=False)):
            if old != new:
                self.curves.forget(place)
                self.hours[place] = self.doubt[place] = self.roughness[place] = 0
                self.scale_errors[place] = self.revision_sums[place] = 0
        self.names = np.array(names, dtype=str)

    def curve(self, name: str) -> Array:
        """Two rows: the wind speeds that a source has forecast often enough, and their power."""
        if name not in self.names:
            return np.empty((2, 0))
        place = self.names.tolist().index(name)
        seen = self.curves.hours[place] >= SHOWN_FROM_HOURS
        return np.array([CURVE_WINDS_MS[seen], self.curves.table()[place, seen]])

    def scales(self) -> Array:
        errors = self.scale_errors + SCALE_EVIDENCE * np.log(SCALES) ** 2
        likelihood = np.exp((errors.min(axis=1, keepdims=True) - errors) / SCALE_EVIDENCE)
        return np.asarray(likelihood @ SCALES / likelihood.sum(axis=1))

    def steadied(self, wind_ms: Array, revisions_ms: Array) -> Array:
        """Each source's wind, drawn toward its earlier runs as far as that has helped."""
        gain, size = self.revision_sums[: len(wind_ms)].T
        share = (gain / (size + NEWEST_RUN_EVIDENCE)).clip(0, MOST_FROM_EARLIER_RUNS)
        return np.asarray(wind_ms - share[:, None] * np.nan_to_num(revisions_ms)).clip(min=0)

    def trust(self) -> Array:
        """From 0 to 1."""
        trust = (NO_TRUST_ABOVE - self.doubt) / (NO_TRUST_ABOVE - FULL_TRUST_BELOW)
        return np.where(self.hours >= READY_AFTER_HOURS, trust.clip(0, 1), 0)

    def is_garbage(self, roughness: Array) -> Mask:
        """Noise jumps about, and a publisher that is stuck does not move at all."""
        count = len(roughness)
        limit = np.maximum(NOISE_ABOVE_USUAL * self.roughness[:count], NOISE_ABOVE_MS)
        is_noise = (roughness > limit) & (self.hours[:count] >= READY_AFTER_HOURS)
        return np.asarray(is_noise | (roughness == 0))

    def weights(self, usable: Mask) -> Array:
        """Non-negative, with a sum of one over the usable sources."""
        places, weights = np.flatnonzero(usable), np.zeros(len(usable))
        if len(places) < 2:
            return weights + usable
        form = self.products[np.ix_(places, places)] + EVEN_WEIGHTS_EVIDENCE * np.eye(len(places))
        # Adding (sum(w) - 1)² to a quadratic form only rescales its best point on the simplex.
        root = np.linalg.cholesky(form / form.diagonal().min() + 1)
        best = nnls(root.T, np.linalg.solve(root, np.ones(len(places))))[0]
        weights[places] = best / best.sum()
        return weights

    def attention(self) -> Array:
        """Another model of this very place deserves more of the networks than a place far off."""
        errors = self.products.diagonal()[: len(self.names)] + EVEN_WEIGHTS_EVIDENCE
        return np.asarray(LEAST_ATTENTION + EXTRA_ATTENTION * (errors.min() / errors) ** 2)

    def variance(self, weights: Array) -> Array:
        """Of the error that goes with each column of `weights`, shape (sources, times)."""
        count = len(weights)
        products = self.products[:count, :count] / (self.mass + 1e-9)
        return np.asarray((products @ weights * weights).sum(axis=0))

    def learn(self, sent_ms: Array, revisions_ms: Array, roughness: Array, power: Array) -> None:
        """The first three have shape (sources, rows), with NaN where a source said nothing."""
        count, step_hours = len(sent_ms), self.grid.step_seconds / HOUR
        heard = np.isfinite(sent_ms)
        sent_ms, revisions_ms = np.where(heard, sent_ms, 0), np.nan_to_num(revisions_ms)
        wind_ms = self.steadied(sent_ms, revisions_ms)
        self.power_mean.update(float(power.sum()) / len(power), len(power))
        self.power_square.update(float(power @ power) / len(power), len(power))
        self._weigh_doubt(wind_ms, heard, power)
        trust = np.where(self.hours >= READY_AFTER_HOURS, self.trust(), 1)[:count]
        hours = step_hours * heard * np.maximum(trust, DISTRUSTED_WEIGHT)[:, None]
        total = hours.sum(axis=1)
        kept = 0.5 ** (total * HOUR / (2 * self.memory.half_life_seconds))
        self.hours[:count] = kept * self.hours[:count] + total
        share = total / (self.hours[:count] + 1e-9)
        rough = (np.nan_to_num(roughness) * hours).sum(axis=1) / (total + 1e-9)
        self.roughness[:count] += share * (rough - self.roughness[:count])
        newest = self.curves.at(sent_ms)
        change = self.curves.at(sent_ms - revisions_ms) - newest
        sums = (hours * change * [power - newest, change]).sum(axis=2).T
        self.revision_sums[:count] = kept[:, None] * self.revision_sums[:count] + sums
        self.curves.learn(wind_ms, power, hours, kept)
        misses = self.typical.power(wind_ms[:, :, None] * SCALES) - power[:, None]
        squares = (hours[:, :, None] * misses**2).sum(axis=1)
        self.scale_errors[:count] = kept[:, None] * self.scale_errors[:count] + squares
        self._compare(wind_ms, heard & (trust > 0)[:, None], power)

    def _weigh_doubt(self, wind_ms: Array, heard: Mask, power: Array) -> None:
        count, step_hours = len(wind_ms), self.grid.step_seconds / HOUR
        own, plain = (self.curves.at(wind_ms) - power) ** 2, (self.power_mean.mean - power) ** 2
        # Between -1 and 1, so that one mistimed front cannot discredit a sound source.
        evidence = (own - plain) / (own + plain + self.power_variance + 1e-6) * heard
        doubt = self.doubt[:count] * np.exp(-len(power) * step_hours / DOUBT_FADES_HOURS)
        doubt += evidence.sum(axis=1) * step_hours / INDEPENDENT_HOURS
        self.doubt[:count] = doubt.clip(0, MOST_DOUBT)

    def _compare(self, wind_ms: Array, counts: Mask, power: Array) -> None:
        """An absent source is credited with the others' error, so it neither gains nor loses."""
        count, rows = len(wind_ms), counts.any(axis=0)
        own = self.typical.power(wind_ms * self.scales()[:count, None]) - power
        weights = (self.weights(counts.sum(axis=1) > 0)[:, None] + 1e-6) * counts + 1e-12
        errors = np.tile((own * weights).sum(axis=0) / weights.sum(axis=0), (MOST_SOURCES, 1))
        errors[:count] = np.where(counts, own, errors[:count])
        errors, step_hours = errors[:, rows], self.grid.step_seconds / HOUR
        kept = self.memory.kept(rows.sum() / 2, self.grid)
        self.products = kept * self.products + step_hours * errors @ errors.T
        self.mass = kept * self.mass + step_hours * float(rows.sum())
