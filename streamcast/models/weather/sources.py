"""What each weather source is worth at this farm, and one joint weather from the sound ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from streamcast.arrays import Array, Mask
from streamcast.models.interface import MOST_SOURCES, Grid, Memory, Variable
from streamcast.models.running import INDEPENDENT_HOURS, Doubt
from streamcast.models.weather.curve import CURVE_WINDS_MS, Curves, TypicalCurve, storm_chance
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

KNOWN_AFTER_HOURS = 24
"""Until then, a source has no usual roughness."""
TYPICAL_WIND_MS, TYPICAL_WIND_HOURS = 7.0, 72
_FLAT, _ZEROS = 0, -1
"""The roughness of a run that does not move, and of one that is all zeros."""
KMH = 3.6
SURE_KMH, MOST_KMH = 6.0, 10.0
POWER_VARIANCE = 0.025
"""Of the power around a source's curve."""
STOPS_FROM_SHARE = 0.88
"""Of the cut-out speed."""
IDLE_SHARE = 0.01
HUB_SCALES = (0.74, 1.35)
"""Within these, a scale is the turbine's own. What lies beyond them is the source's height."""
SHOWN_FROM_HOURS = 2
SCALES = np.geomspace(1 / 3, 3, 49)
"""Factors that may turn a source's wind into the turbines' own, which is at another height."""
SCALE_EVIDENCE = 0.8
"""A scale is e times less likely for this much more squared error, summed over hours."""
SCALE_SPREAD = 0.1
"""Of the log of the scale among farms, as Student's distribution with three degrees of freedom."""
EVEN_WEIGHTS_EVIDENCE = 0.6
"""Likewise, what draws the sources' weights toward each other."""
NEWEST_RUN_EVIDENCE = 1.0
"""Likewise, what holds a source to its newest run."""
MOST_FROM_EARLIER_RUNS = 0.8
LEAST_ATTENTION, EXTRA_ATTENTION = 0.5, 2.0
"""Every source has the first, and the best one all of the second as well."""

NOISE_ABOVE_USUAL, NOISE_ABOVE_MS = 3.0, 1.5
"""A run is noise if its wind bends from hour to hour by more than both."""
DISTRUSTED_WEIGHT = 0.05
"""A distrusted source is still learned a little, in case it has changed for good."""


class SourceSkill(Stateful):
    """Every array has a row for each of MOST_SOURCES."""

    saved = (
        "names", "hours", "scale_errors", "products", "mass",
        "curves", "doubt", "roughness", "revision_sums", "usual_wind_ms", "kmh_evidence",
        "is_in_kmh", "sends_garbage",
    )  # fmt: skip

    def __init__(
        self, grid: Grid, memory: Memory, typical: TypicalCurve, cut_out_ms: float
    ) -> None:
        self.grid, self.memory, self.typical, self.cut_out_ms = grid, memory, typical, cut_out_ms
        self.names = np.array([], dtype=str)
        self.hours: Array = np.zeros(MOST_SOURCES)
        self.scale_errors: Array = np.zeros((MOST_SOURCES, len(SCALES)))
        self.products: Array = np.zeros((MOST_SOURCES, MOST_SOURCES))
        """The sums of one source's error times another's, through the typical curve."""
        self.mass = 0.0
        self.curves = Curves(MOST_SOURCES, typical)
        self.doubt = Doubt(grid, memory)
        self.usual_wind_ms: Array = np.full(MOST_SOURCES, TYPICAL_WIND_MS)
        self.kmh_evidence: Array = np.zeros(MOST_SOURCES)
        self.sends_garbage: Mask = np.zeros(MOST_SOURCES, bool)
        self.is_in_kmh: Mask = np.zeros(MOST_SOURCES, bool)
        self.roughness: Array = np.zeros(MOST_SOURCES)
        """As it usually is."""
        self.revision_sums: Array = np.zeros((MOST_SOURCES, 2))
        """For a regression of the newest run's miss on what the earlier runs would change."""

    def enrol(self, names: Sequence[str]) -> None:
        """A source that takes over another's place starts from nothing."""
        for place, (old, new) in enumerate(zip(self.names, names, strict=False)):
            if old != new:
                self.curves.forget(place)
                self.doubt.forget(place)
                self.hours[place] = self.kmh_evidence[place] = self.roughness[place] = 0
                self.usual_wind_ms[place], self.is_in_kmh[place] = TYPICAL_WIND_MS, False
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
        surprise = 2 * np.log1p((np.log(SCALES) / SCALE_SPREAD) ** 2 / 3)
        errors = self.scale_errors + SCALE_EVIDENCE * surprise
        likelihood = np.exp((errors.min(axis=1, keepdims=True) - errors) / SCALE_EVIDENCE)
        return np.asarray(likelihood @ SCALES / likelihood.sum(axis=1))

    def joint_scale(self) -> float:
        """Of the joint wind, when all sources are there."""
        count = len(self.names)
        return float(self.weights(np.ones(count, bool)) @ self.scales()[:count])

    def steadied(self, wind_ms: Array, revisions_ms: Array) -> Array:
        """Each source's wind, drawn toward its earlier runs as far as that has helped."""
        gain, size = self.revision_sums[: len(wind_ms)].T
        share = (gain / (size + NEWEST_RUN_EVIDENCE)).clip(0, MOST_FROM_EARLIER_RUNS)
        return np.asarray(wind_ms - share[:, None] * np.nan_to_num(revisions_ms)).clip(min=0)

    def trust(self, now: int) -> Array:
        """From 0 to 1."""
        return np.where(self.is_in_kmh, 0, self.doubt.trust(now))

    def is_unusual(self, wind_ms: Array) -> bool:
        """Whether any source's wind, shape (sources, times), may well be in km/h."""
        return bool((wind_ms > 2 * self.usual_wind_ms[: len(wind_ms), None]).any())

    def problem(self, name: str, now: int) -> str:
        """Why a source is not trusted, as a sentence for the user. Empty while it is."""
        if name not in self.names:
            return ""
        place = self.names.tolist().index(name)
        if self.sends_garbage[place]:
            return "Its wind is zero, stands still or jumps about. Check the program that sends it."
        if self.is_in_kmh[place]:
            return "Its wind fits the farm's power only if it is in km/h. Send it in m/s."
        if not self.doubt.trust(now)[place]:
            return "It has lately done worse than the farm's mean power. Check its place and times."
        return ""

    def judge_roughness(self, roughness: Array) -> Mask:
        """Which sources send garbage: noise jumps about, and what is stuck does not move."""
        count = len(roughness)
        limit = np.maximum(NOISE_ABOVE_USUAL * self.roughness[:count], NOISE_ABOVE_MS)
        is_odd = (roughness > limit) | (roughness == _FLAT)
        self.sends_garbage[:count] = is_odd & (self.hours[:count] >= KNOWN_AFTER_HOURS)
        self.sends_garbage[:count] |= roughness == _ZEROS
        return self.sends_garbage[:count]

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

    def least_variance(self) -> float:
        """When all sources are there."""
        return float(self.variance(self.weights(np.ones(len(self.names), bool))[:, None])[0])

    def learn(
        self, sent_ms: Array, revisions_ms: Array, roughness: Array, power: Array, until: int
    ) -> None:
        """The first three have shape (sources, rows), with NaN where a source said nothing."""
        count, step_hours = len(sent_ms), self.grid.step_seconds / HOUR
        heard = np.isfinite(sent_ms)
        sent_ms, revisions_ms = np.where(heard, sent_ms, 0), np.nan_to_num(revisions_ms)
        wind_ms = self.steadied(sent_ms, revisions_ms)
        self._weigh_unit(sent_ms, heard, power)
        heard &= (sent_ms < STOPS_FROM_SHARE * self.cut_out_ms) & ~self.is_in_kmh[:count, None]
        self.doubt.weigh(
            np.where(heard, (self.curves.at(wind_ms) - power) ** 2, np.nan), power, until
        )
        trust = self.trust(until)[:count]
        hours = step_hours * heard * np.maximum(trust, DISTRUSTED_WEIGHT)[:, None]
        total = hours.sum(axis=1)
        kept = 0.5 ** (total * HOUR / (2 * self.memory.half_life_seconds))
        self.hours[:count] = kept * self.hours[:count] + total
        share = total / (self.hours[:count] + 1e-9)
        rough = (np.nan_to_num(roughness) * hours).sum(axis=1) / (total + 1e-9)
        self.roughness[:count] += share * (rough - self.roughness[:count])
        excess = (hours * (sent_ms - self.usual_wind_ms[:count, None])).sum(axis=1)
        self.usual_wind_ms[:count] += excess / (self.hours[:count] + TYPICAL_WIND_HOURS)
        newest = self.curves.at(sent_ms)
        change = self.curves.at(sent_ms - revisions_ms) - newest
        sums = (hours * change * [power - newest, change]).sum(axis=2).T
        self.revision_sums[:count] = kept[:, None] * self.revision_sums[:count] + sums
        self.curves.learn(wind_ms, power, hours, kept)
        misses = self.typical.power(wind_ms[:, :, None] * SCALES) - power[:, None]
        squares = (hours[:, :, None] * misses**2).sum(axis=1)
        self.scale_errors[:count] = kept[:, None] * self.scale_errors[:count] + squares
        self._compare(wind_ms, heard & (trust > 0)[:, None], power)

    def _weigh_unit(self, sent_ms: Array, heard: Mask, power: Array) -> None:
        """A CUSUM of the log odds of km/h. A storm looks the same until the farm contradicts it."""
        count = len(sent_ms)
        as_sent, as_kmh = ((self.curves.at(sent_ms / unit) - power) ** 2 for unit in (1, KMH))
        may_stop = sent_ms > STOPS_FROM_SHARE * self.cut_out_ms
        as_sent = np.where(may_stop, np.minimum(as_sent, power**2), as_sent)
        of_power = ((as_sent - as_kmh) / (2 * POWER_VARIANCE)).clip(-3, 3)
        # A farm that stands still may be out of service, which is no reason to begin to doubt.
        is_idle = (power < IDLE_SHARE) & ~self.is_in_kmh[:count, None]
        of_power = np.where(is_idle, np.minimum(of_power, 0), of_power)
        # Wind speeds follow Rayleigh's distribution.
        speeds = sent_ms / (1.13 * self.usual_wind_ms[:count, None])
        of_wind = np.minimum(speeds**2 * (1 - KMH**-2) - 2 * np.log(KMH), 2)
        evidence = ((of_power + of_wind) * heard).sum(axis=1)
        evidence *= self.grid.step_seconds / HOUR / INDEPENDENT_HOURS
        sums = self.kmh_evidence[:count] = (self.kmh_evidence[:count] + evidence).clip(0, MOST_KMH)
        self.is_in_kmh[:count] = (sums > SURE_KMH) | (self.is_in_kmh[:count] & (sums > 0))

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


FRESH_SECONDS = DAY
"""Beyond this age, a run gives way to the runs of other sources."""
JUDGED_PAST_SECONDS = 4 * HOUR
LEAST_JUDGED_SECONDS = 5 * HOUR
LEAST_WEIGHT = 1e-3
"""Every sound source keeps a say, for the times and the variables that the others lack."""

_SPEEDS = [variable for variable in Variable if variable.name.endswith("_MS")]


class Joint(NamedTuple):
    weather: Array
    """Shape (variables, times). Where no source reaches, the nearest wind stands."""
    differences: Array
    """Shape (variables, sources, times): each source less the joint weather, or zero."""
    storm: Array
    """The chance that the turbines stop, by each source's newest run."""
    disagreement_ms: Array
    revision_ms: Array
    variance: Array
    trust: Array
    has_say: Mask
    """Shape (sources, times)."""
    wind_ms: Array
    """Shape (sources, times), as it was sent. NaN where a source is silent or garbage."""
    revisions_ms: Array
    """Likewise."""
    roughness: Array


def join(samples: Array, skill: SourceSkill, now: int, present: int) -> Joint:
    """`samples` has shape (variables, sources, times), with the newest interval at `present`."""
    grid, count = skill.grid, samples.shape[1]
    judged = samples[Variable.WIND_MS, :, present - grid.steps(JUDGED_PAST_SECONDS) :]
    roughness = _roughness(judged, grid.steps(HOUR), grid.steps(LEAST_JUDGED_SECONDS))
    coming = samples[Variable.WIND_MS, :, present + grid.steps(HOUR) + 1 :]
    roughness[_is_zeros(coming, grid.steps(LEAST_JUDGED_SECONDS))] = _ZEROS
    samples[:, skill.judge_roughness(roughness)] = np.nan
    wind_ms, revisions_ms = samples[[Variable.WIND_MS, Variable.REVISION_MS]]
    samples[Variable.WIND_MS] = skill.steadied(wind_ms, revisions_ms)
    scales = skill.scales()[:count, None]
    samples[_SPEEDS] *= scales
    hub_wind_ms = np.nan_to_num(wind_ms) * scales / scales.clip(*HUB_SCALES)

    trust = skill.trust(now)[:count, None] * np.isfinite(wind_ms)
    has_say = trust > 0
    overdue = np.fmax(now - samples[Variable.ISSUED_AT] - FRESH_SECONDS, 0)
    say = trust / (1 + overdue / FRESH_SECONDS) ** 2
    shares = (skill.weights(has_say[:, present + 1 :].any(axis=1))[:, None] + LEAST_WEIGHT) * say
    known = np.isfinite(samples) & has_say
    samples[~known] = 0
    totals = (shares * known).sum(axis=1)
    weather = (shares * samples).sum(axis=1) / np.where(totals > 0, totals, np.nan)
    differences = np.where(known, samples - weather[:, None], 0) * say
    shares /= shares.sum(axis=0) + 1e-12
    apart = (differences[Variable.WIND_MS] ** 2 * shares).sum(axis=0)
    return Joint(
        weather=_held_beyond_reach(weather),
        differences=differences * skill.attention()[:, None],
        storm=(storm_chance(hub_wind_ms, skill.cut_out_ms) * shares).sum(axis=0),
        disagreement_ms=np.sqrt(apart),
        revision_ms=(samples[Variable.REVISION_MS] * shares).sum(axis=0),
        variance=skill.variance(shares),
        trust=trust.max(axis=0),
        has_say=has_say,
        wind_ms=wind_ms,
        revisions_ms=revisions_ms,
        roughness=roughness,
    )


def _roughness(wind_ms: Array, hour: int, least_steps: int) -> Array:
    """How much each source's wind bends from hour to hour; 0 if it is flat, NaN if too short."""
    bends = np.abs(wind_ms[:, 2 * hour :] - 2 * wind_ms[:, hour:-hour] + wind_ms[:, : -2 * hour])
    counts = np.isfinite(bends).sum(axis=1)
    mean = np.nansum(bends, axis=1) / np.where(counts + 2 * hour > least_steps, counts, np.nan)
    is_flat = np.fmax.reduce(wind_ms, axis=1) == np.fmin.reduce(wind_ms, axis=1)
    return np.asarray((mean + 1e-9) * ~is_flat)


def _is_zeros(wind_ms: Array, least_steps: int) -> Mask:
    """As from a publisher that has no data. The sound hours before would hide that it is flat."""
    return np.asarray(((wind_ms == 0).sum(axis=1) >= least_steps) & ~(wind_ms > 0).any(axis=1))


def _held_beyond_reach(weather: Array) -> Array:
    reached = np.flatnonzero(np.isfinite(weather[Variable.WIND_MS]))
    if not len(reached):
        weather[[Variable.WIND_MS, Variable.ISSUED_AT]] = 0
        return weather
    nearest = np.interp(np.arange(weather.shape[1]), reached, np.arange(len(reached)))
    return weather[:, reached[np.rint(nearest).astype(int)]]
