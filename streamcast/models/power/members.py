"""The members of the default ensemble, and the baselines among them."""

from dataclasses import dataclass, field

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Vector, kernel
from streamcast.decompose.emd import Emd
from streamcast.decompose.interface import Backend, Decomposer
from streamcast.decompose.ssa import Ssa
from streamcast.decompose.vmd import Vmd
from streamcast.decompose.wavelets import Dwt, Wpd
from streamcast.learners.networks import NetworkKind
from streamcast.models.interface import Grid, Member, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.models.power.network import NetworkDesign, Networks
from streamcast.models.weather.inputs import WeatherDesign
from streamcast.times import DAY


class Persistence(Member):
    """The newest value, at every lead."""

    def __init__(self, grid: Grid) -> None:
        self.leads = grid.graded.count

    def refit(self, window: Window) -> None:
        """There is nothing to learn."""

    def predict(self, window: Window) -> Array:
        return window.values[-1:].repeat(self.leads)


class NewReference(Member):
    """The newest value, drawn toward the long-run mean as its correlation fades (Nielsen 1998)."""

    saved = ("ledger", "sums", "correlation", "from_mean")

    def __init__(self, grid: Grid, memory: Memory) -> None:
        self.grid, self.memory = grid, memory
        self.ledger = Ledger(grid.step_seconds, grid.graded.offsets)
        # Half a day of a typical farm stands in until the site's own history outweighs it.
        mean, variance = 0.3, 0.05
        correlation = np.exp(-grid.graded.hours / 16)
        moments = (1, mean, mean, variance + mean**2, correlation * variance + mean**2)
        self.sums: Array = grid.steps(DAY / 2) * np.array(np.broadcast_arrays(*moments))
        """For each lead, the sums of 1, x, y, x² and xy, where y follows x by that lead."""
        self._solve()

    def refit(self, window: Window) -> None:
        if examples := self.ledger.settle(window):
            known = ~np.isnan(examples.outcomes)
            x, y = examples.rows * known, np.where(known, examples.outcomes, 0)
            self.sums *= self.memory.kept(len(x), self.grid)
            self.sums += np.array([known, x, y, x * x, x * y]).sum(axis=1)
            self._solve()

    def predict(self, window: Window) -> Array:
        if window.is_fresh:
            self.ledger.record(window.issued_at, window.values[-1:])
        forecast = self.from_mean.copy()
        _add_scaled(self.correlation, window.values[-1], forecast)
        return forecast

    def _solve(self) -> None:
        _, x, y, xx, xy = self.sums / (self.sums[0] + 1e-12)
        slope = (xy - x * y + 1e-9) / (xx - x * x + 1e-9)
        self.correlation: Array = np.minimum(np.maximum(slope, 0.0), 1.0)
        self.from_mean: Array = (1 - self.correlation) * x


@kernel
def _add_scaled(shares: Vector, level: float, forecast: Vector) -> None:
    for lead in range(len(forecast)):
        forecast[lead] += shares[lead] * level


DECOMPOSITIONS = ("emd", "vmd", "ssa", "dwt", "wpd")

UNDECOMPOSED = {"bold": 0.25, "plain": 1.0, "cautious": 4.0}
"""Regions reward a light penalty and small farms a heavy one. The combiner finds out which."""


@dataclass(frozen=True, slots=True)
class OnlineDesign:
    """What the ablation varies."""

    decompositions: tuple[str, ...] = DECOMPOSITIONS
    network: NetworkKind = "rvfl-star"
    weather: WeatherDesign = field(default_factory=WeatherDesign)


DEFAULT_DESIGN = OnlineDesign()


def decomposers(backend: Backend) -> dict[str, Decomposer]:
    return {
        "emd": Emd(components=5, siftings=6, backend=backend),
        "vmd": Vmd(components=6, backend=backend),
        "ssa": Ssa(components=6),
        "dwt": Dwt(components=5),
        "wpd": Wpd(components=4),
    }


def online_networks(
    design: OnlineDesign, grid: Grid, memory: Memory, backend: Backend, seed: int
) -> Networks:
    designs = {name: NetworkDesign(None, caution) for name, caution in UNDECOMPOSED.items()}
    for name in design.decompositions:
        designs[name] = NetworkDesign(decomposers(backend)[name], 1.0)
    return Networks(designs, design.network, grid, memory, seed)
