"""IHGWOSCA: a grey wolf optimiser whose best wolf moves by the sine cosine algorithm."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Array

Objective = Callable[[Array], float]
_LEADERS = 3


@dataclass(frozen=True, slots=True)
class Optimum:
    position: Array
    value: float


def minimise(
    objective: Objective,
    lower: Array,
    upper: Array,
    *,
    budget: int,
    seed: int = 0,
    agents: int = 10,
    start: Array | None = None,
    map_over: Callable[[Objective, list[Array]], Iterable[float]] = map,
) -> Optimum:
    """The best of exactly `budget` evaluations within the bounds, the first of them at `start`.

    A value that is not finite counts as the worst. Each generation goes through `map_over`
    together, so a pool's `map` runs it in parallel.
    """
    if budget < 1:
        raise ValueError("the budget must allow at least one evaluation")
    rng = np.random.default_rng(seed)
    # Steps scale with the distance from the origin, so the search runs in a box from -1 to 1.
    middle, radius = (upper + lower) / 2, (upper - lower) / 2
    pack = rng.uniform(-1, 1, (agents, len(lower)))
    if start is not None:
        pack[0] = np.clip((start - middle) / np.where(radius, radius, 1), -1, 1)

    def position(wolf: Array) -> Array:
        return np.clip(middle + radius * wolf, lower, upper)

    leaders, values = pack[:0], np.empty(0)
    for spent in range(0, budget, agents):
        if spent:
            pack = _hunt(pack, leaders, values, 1 + np.cos(np.pi * spent / budget), rng)
        tried = pack[: budget - spent]
        found = np.fromiter(map_over(objective, [position(wolf) for wolf in tried]), float)
        values = np.append(values, np.where(np.isfinite(found), found, np.inf))
        best = np.argsort(values, kind="stable")[:_LEADERS]
        leaders, values = np.vstack([leaders, tried])[best], values[best]
    return Optimum(position(leaders[0]), float(values[0]))


def _hunt(
    pack: Array, leaders: Array, values: Array, reach: float, rng: np.random.Generator
) -> Array:
    """The pack's next positions. `reach` falls from 2, exploring, to 0, closing in."""
    if np.isinf(values[0]):
        return rng.uniform(-1, 1, pack.shape)
    shape = (len(leaders), *pack.shape)
    distances = np.abs(rng.uniform(0, 2, shape) * leaders[:, None] - pack)
    angles = rng.uniform(0, np.pi / 2, pack.shape)
    waves = np.where(rng.random(pack.shape) < 0.5, np.sin(angles), np.cos(angles))
    distances[0] *= rng.random(pack.shape) * waves
    proposals = leaders[:, None] - rng.uniform(-reach, reach, shape) * distances
    # Leaders count inversely to their values, which must first be positive.
    positive = values if values[0] > 0 else values - values[0] + 1
    moved: Array = np.average(proposals, axis=0, weights=positive[0] / positive)
    return np.clip(moved, -1, 1)
