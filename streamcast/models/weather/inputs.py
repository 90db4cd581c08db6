"""The networks' inputs: the joint weather around each target, and how each source differs from it.

A whole run is known when it is used. So its wind can be decomposed on both sides of a target,
with no distorted end and no leak. Every input is zero where it is usual or not known.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from streamcast.arrays import Array, Indices
from streamcast.models.interface import Variable
from streamcast.times import DAY

REACH_HOURS = 12
AROUND_HOURS = np.arange(-REACH_HOURS, REACH_HOURS + 1)
YEAR = 365.25 * DAY


@dataclass(frozen=True, slots=True)
class WeatherDesign:
    """What the ablation varies."""

    nodes: int = 256
    left_out: tuple[str, ...] = ()
    """Keys of ATTENTION."""
    band_hours: tuple[float, float, float] = (1.5, 6.0, 24.0)
    """For the runs of providers too."""


ATTENTION = {
    "wind": (1, 2.5),
    "changes": (6, 0.35),
    "components": (4, 0.35),
    "roughness": (1, 0.3),
    "direction": (2, 2.0),
    "axis": (2, 0.6),
    "veer": (2, 0.4),
    "shear": (1, 1.1),
    "shear_changes": (2, 0.3),
    "gusts": (1, 0.5),
    "temperature": (1, 0.5),
    "pressure": (1, 0.3),
    "air_changes": (2, 0.3),
    "hour": (2, 0.8),
    "season": (2, 0.3),
}
"""Each group's number of inputs, and how strongly the nodes answer to a typical value of one."""
DIFFERENCES = {"wind": 0.2, "smooth_wind": 0.2, "trend": 0.12, "east": 0.12, "north": 0.12}
"""Likewise, for each source's distance from the joint weather."""
JOINT_INPUTS = sum(size for size, _ in ATTENTION.values())

ANOMALIES = ("shear", "gusts", "temperature", "pressure")
"""Inputs that are measured from what is usual at the site."""


def _at(hours: int) -> Array:
    return np.asarray(hours == AROUND_HOURS, float)


def _smoothed(hours: float) -> Array:
    kernel = np.exp(-0.5 * (AROUND_HOURS / hours) ** 2)
    return np.asarray(kernel / kernel.sum())


_LEVEL, _SMOOTH = _smoothed(1), _smoothed(3)
_CHANGES = np.transpose([(_at(h) - _LEVEL) / (0.7 * abs(h) ** 0.7) for h in (-4, -2, -1, 1, 2, 4)])
# A Laplacian pyramid: what lies between ever smoother copies, and then the half day before.
_SMOOTHER = [_smoothed(hours) for hours in (1, 1.7, 3, 6)]
_BEFORE = (AROUND_HOURS < -4) / np.sum(AROUND_HOURS < -4)
_COMPONENTS = np.transpose([*(-np.diff(_SMOOTHER, axis=0) / 0.4), (_BEFORE - _LEVEL) / 2.5])
_NEAR = np.flatnonzero(np.abs(AROUND_HOURS) <= 4)
_WIND_SWING_MS = 3.0
_NOW = REACH_HOURS
_EARLIER, _LATER = _NOW - 3, _NOW + 3


def anomalies(joint: Array) -> Array:
    """Shape (ANOMALIES, times), before what is usual is taken off. A typical swing is about 1."""
    wind = joint[Variable.WIND_MS] + 1
    return np.array(
        [
            (joint[Variable.WIND_10M_MS] + 0.7) / wind / 0.12,
            (joint[Variable.GUST_MS] + 1.3) / wind / 0.3,
            joint[Variable.TEMPERATURE_C] / 8,
            joint[Variable.PRESSURE_HPA] / 8,
        ]
    )


def joint_inputs(
    joint: Array, unusual: Array, around: Indices, times: Array, design: WeatherDesign
) -> tuple[Array, Array]:
    """The wind at each target, and its row of inputs.

    `joint` has shape (variables, times). A row of `around` holds a target's AROUND_HOURS in it.
    """
    wind = joint[Variable.WIND_MS][around]
    level = wind @ _LEVEL
    now, earlier, later = around[:, _NOW], around[:, _EARLIER], around[:, _LATER]
    pointer = joint[Variable.FROM_NORTH_MS] + 1j * joint[Variable.FROM_EAST_MS]
    pointer *= 1 / (np.abs(pointer) + 0.5)
    direction = pointer[now]
    shear, gusts, temperature, pressure = unusual
    day, year = (np.exp(2j * np.pi * (times[now] % period) / period) for period in (DAY, YEAR))
    groups = {
        "wind": [(level - 7) / _WIND_SWING_MS],
        "changes": (wind @ _CHANGES).T,
        "components": (wind @ _COMPONENTS).T,
        "roughness": [(np.abs(np.diff(wind[:, _NEAR])).mean(axis=1) - 0.5) / 0.3],
        "direction": _parts(direction),
        "axis": _parts(direction**2),
        "veer": [(pointer[other] * direction.conj()).imag / 0.35 for other in (earlier, later)],
        "shear": [shear[now]],
        "shear_changes": [shear[other] - shear[now] for other in (earlier, later)],
        "gusts": [gusts[now]],
        "temperature": [temperature[now]],
        "pressure": [pressure[now]],
        "air_changes": [3 * (air[later] - air[earlier]) for air in (temperature, pressure)],
        "hour": _parts(day),
        "season": _parts(year),
    }
    inputs = np.concatenate([groups[name] for name in ATTENTION]).T
    inputs[np.isnan(inputs)] = 0
    return level, inputs * attention(design)


def rescaled(wind_ms: Array, inputs: Array, factors: Array, design: WeatherDesign) -> Array:
    """Rows of inputs as they would have been, had their wind been so many times as strong."""
    inputs = inputs.copy()
    inputs[:, 0] += (factors - 1) * wind_ms / _WIND_SWING_MS * attention(design)[0]
    inputs[:, 1 : 1 + ATTENTION["changes"][0] + ATTENTION["components"][0]] *= factors[:, None]
    return inputs


def source_inputs(differences: Array, around: Indices) -> Array:
    """From shape (variables, sources, times), a row for each target."""
    wind, now = differences[Variable.WIND_MS][:, around], around[:, _NOW]
    columns = {
        "wind": wind[:, :, _NOW] / 2,
        "smooth_wind": wind @ _SMOOTH / 2,
        "trend": (wind[:, :, _NOW + 2] - wind[:, :, _NOW - 2]) / 1.5,
        "east": differences[Variable.FROM_EAST_MS][:, now] / 2.5,
        "north": differences[Variable.FROM_NORTH_MS][:, now] / 2.5,
    }
    inputs = np.array([DIFFERENCES[name] * columns[name] for name in DIFFERENCES])
    return inputs.transpose(2, 1, 0).reshape(len(around), -1)


@cache
def attention(design: WeatherDesign) -> Array:
    sizes = [size for size, _ in ATTENTION.values()]
    kept = [0 if name in design.left_out else share for name, (_, share) in ATTENTION.items()]
    return np.repeat(np.array(kept, float), sizes)


def _parts(turn: NDArray[np.complex128]) -> list[Array]:
    """The cosine and sine of an angle, scaled to a typical size of 1."""
    return [1.4 * turn.real, 1.4 * turn.imag]
