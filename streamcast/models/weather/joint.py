"""Joins the sources that are sound into one weather, which changes little when one is lost."""

from typing import NamedTuple

import numpy as np

from streamcast.arrays import Array, Mask
from streamcast.models.runs import Variable
from streamcast.models.weather.sources import SourceSkill
from streamcast.times import DAY, HOUR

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
    roughness[_is_zeros(coming, grid.steps(LEAST_JUDGED_SECONDS))] = 0
    samples[:, skill.is_garbage(roughness)] = np.nan
    wind_ms, revisions_ms = samples[[Variable.WIND_MS, Variable.REVISION_MS]]
    samples[Variable.WIND_MS] = skill.steadied(wind_ms, revisions_ms)
    samples[_SPEEDS] *= skill.scales()[:count, None]

    trust = skill.trust()[:count, None] * np.isfinite(wind_ms)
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
