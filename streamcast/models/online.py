"""The members of the default model."""

from dataclasses import dataclass, field
from zlib import crc32

import numpy as np

from streamcast.decompose.dwt import Dwt
from streamcast.decompose.emd import Emd
from streamcast.decompose.interface import Backend, Decomposer
from streamcast.decompose.ssa import Ssa
from streamcast.decompose.vmd import Vmd
from streamcast.decompose.wpd import Wpd
from streamcast.learners.random_layer import NetworkKind
from streamcast.models.baselines import NewReference, Persistence
from streamcast.models.components import NewestComponents
from streamcast.models.context import Context
from streamcast.models.interface import Grid, Member, Memory
from streamcast.models.network import NetworkMember
from streamcast.models.weather.inputs import WeatherDesign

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


def online_members(
    design: OnlineDesign, context: Context, grid: Grid, memory: Memory, backend: Backend, seed: int
) -> dict[str, Member]:
    def network(name: str, components: NewestComponents | None, caution: float) -> Member:
        rng = np.random.default_rng([seed, crc32(name.encode())])
        return NetworkMember(grid, memory, context, components, design.network, caution, rng)

    members: dict[str, Member] = {
        "persistence": Persistence(grid),
        "new-reference": NewReference(grid, memory),
    }
    for name, caution in UNDECOMPOSED.items():
        members[name] = network(name, None, caution)
    for name in design.decompositions:
        members[name] = network(name, NewestComponents(decomposers(backend)[name], grid), 1.0)
    return members
