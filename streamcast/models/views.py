"""A view forecasts from one kind of input, for the leads that it can, and abstains at the rest.

Each view writes its own columns of one table, which has a row for each point of the forecast. The
combiner and the calibrator read that table, and learn from its rows once their outcomes have come.
"""

from abc import ABC, abstractmethod
from functools import cache
from math import cos, exp, isnan, nan, sin, sqrt, tanh, tau
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from streamcast.arrays import Array, Mask
from streamcast.decompose.compilation import IndexVector, Matrix, kernel
from streamcast.models.interface import Grid, Runs, Window
from streamcast.models.running import RunningValue
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

# A row's pattern says which views answered. Climatology always does.
HAS_POWER, HAS_WEATHER, HAS_PROVIDERS = 1, 2, 4
HAS_RUNS = HAS_WEATHER | HAS_PROVIDERS
PATTERNS = 8

# The columns of a row. A "term" is a feature that the combiner may add to the mean.
PATTERN, POSITION, LEAD_HOURS = range(3)
"""POSITION is among the graded leads."""
STORM, CARRIED, EXPLAINED = range(3, 6)
"""See `Climatology.carry_on` for the last two."""
EXPERIENCE = 6
"""The hours that the weather's networks had learned from."""
CLIMATOLOGY, DISPERSION = range(7, 9)
"""The usual mean, and the usual variance over mean * (1 - mean)."""
POWER, TURBULENCE, GUSTY, UNSETTLED, LEVEL, STILL = range(9, 15)
POWER_TERMS = range(15, 19)
WEATHER = POWER_TERMS.stop
"""The first column of the weather's part. That of the providers follows it."""

# The columns of the part of a view of runs, counted from its first.
MEAN, SKILL, RISK, DISAGREEMENT, REVISION, SWING, UNUSUAL_MISSES, _FADED = range(8)

RUN_TERMS = range(_FADED, 20)
JOINT_TERMS = range(RUN_TERMS.stop, RUN_TERMS.stop + 7)
"""These need recent power as well."""
SCALED_MISS, LASTING_MISS = JOINT_TERMS[4:6]
RUN_WIDTH = JOINT_TERMS.stop
PROVIDERS = WEATHER + RUN_WIDTH
WIDTH = PROVIDERS + RUN_WIDTH

MARGIN_SECONDS = 2 * HOUR
SHELF_LIFE_SECONDS = 12 * HOUR
SKILL_HOURS = 192.0
"""A run's departure from climatology is worth exp(-(age / this)²), until the site shows better."""
TYPICAL_MISS = 0.3
STORMY = 0.15
"""From this chance of a stop on, an interval says nothing about the usual power."""
_OUTDATED = -1


class View(Stateful, ABC):
    name: ClassVar[str]

    @abstractmethod
    def predict(self, window: Window, rows: Array) -> bool:
        """Fill in the view's columns and its bit of the pattern. False if it abstains throughout.

        Called once for each issue time, in order, after the views whose columns come earlier.
        """

    @abstractmethod
    def refit(self, window: Window, *, is_daily: bool) -> None:
        """Learn from the outcomes that have come. Costly learning waits for the daily call."""


class RunForecast(NamedTuple):
    """What runs say of each step, from a margin before the issue time to past the horizon."""

    power: Array
    trust: Array
    """From 1, down to 0 where no sound run reaches."""
    issued_at: Array
    risk: Array
    """The log of how much larger than usual the miss will be."""
    disagreement: Array
    """Between the sources. This and the next are 0 for none, and about 1 for much."""
    revision: Array
    """Of earlier runs by the newest."""
    storm: Array
    terms: Array
    """Shape (3, steps): other readings of the runs, less `power`. The first has a short memory."""


class RunView(View):
    """A view of forecasts that others made. It works out half a day of issue times at once."""

    saved: tuple[str, ...] = (
        "made_at", "made_from", "table", "storm", "lasting_miss", "miss_size",
    )  # fmt: skip
    column: ClassVar[int]
    bit: ClassVar[int]

    def __init__(self, grid: Grid, band_hours: tuple[float, float, float]) -> None:
        """`band_hours` are the widths of the Gaussian filters that split a run into bands."""
        self.grid, self.band_hours = grid, band_hours
        self.margin = grid.steps(MARGIN_SECONDS)
        self.shelf_steps = grid.steps(SHELF_LIFE_SECONDS)
        self.length = 2 * self.margin + self.shelf_steps + grid.horizon_steps
        """Of a RunForecast, whose step `margin` starts at the issue time."""
        self.made_at, self.made_from = 0, _OUTDATED
        self.table: Array = np.empty((0, RUN_TERMS.stop))
        self.storm: Array = np.empty(0)
        self.lasting_miss = RunningValue(grid.steps(DAY / 2))
        self.miss_size = RunningValue(grid.steps(DAY / 2), TYPICAL_MISS, 1.0)
        self._middles = grid.graded.middles

    @abstractmethod
    def runs(self, window: Window) -> Runs | None: ...

    @abstractmethod
    def _forecast(self, window: Window, runs: Runs) -> RunForecast: ...

    @abstractmethod
    def _record(self, window: Window, elapsed: int) -> None:
        """Put the first lead in the view's own ledgers. Its outcome teaches all leads."""

    def expected(self, start: int) -> float:
        """What the runs promised for an interval that has just ended, or NaN if unsure."""
        place = self.margin + (start - self.made_at) // self.grid.step_seconds
        if 0 <= place < len(self.table) and self.storm[place] < STORMY:
            power, skill = self.table[place, :2].tolist()
            return power if skill > 0.8 else nan
        return nan

    def predict(self, window: Window, rows: Array) -> bool:
        if (runs := self.runs(window)) is None:
            return False
        elapsed = (window.issued_at - self.made_at) // self.grid.step_seconds
        if runs.revision != self.made_from or elapsed >= self.shelf_steps:
            forecast, elapsed = self._forecast(window, runs), 0
            self.table, self.storm = self._tabulate(forecast, window.issued_at), forecast.storm
            self.made_at, self.made_from = window.issued_at, runs.revision
        self._record(window, elapsed)
        first = self.margin + elapsed
        miss, scaled_miss = self._present_miss(window, first - 1)
        return _fill(
            rows, self.column, self.bit, self.table[first - 1 :], self._middles, miss, scaled_miss,
            self.lasting_miss.mean, self.miss_size.mean - TYPICAL_MISS,
        )  # fmt: skip

    def storm_chances(self, issued_at: int) -> Array:
        """In the newest interval, and then at each lead."""
        first = self.margin + (issued_at - self.made_at) // self.grid.step_seconds
        return self.storm.take(np.append(first - 1, first + self._middles))

    def _outdate(self) -> None:
        self.made_from = _OUTDATED

    def _present_miss(self, window: Window, present: int) -> tuple[float, float]:
        """How far power is above what the runs promised: plainly, and by the curve's slope."""
        power, skill = self.table[present, :2].tolist()
        if not (window.has_feed and skill) or self.storm[present] >= STORMY:
            return 0.0, 0.0
        level = float(window.values[-1])
        between = (level + power) / 2
        scaled = (level - power) / sqrt(abs(between * (1 - between)) + 0.02)
        if window.is_fresh:
            self.miss_size.update(abs(scaled))
            self.lasting_miss.update(scaled)
        return level - power, scaled

    def _tabulate(self, forecast: RunForecast, now: int) -> Array:
        step, power, reached = self.grid.step_seconds, forecast.power, forecast.trust > 0
        # A whole run is known at once, so its bands have no distorted end and no leak.
        bands = np.array(
            [_smoothed(power, reached, hours * HOUR / step) for hours in self.band_hours]
        )
        table = np.zeros((self.length, RUN_TERMS.stop))
        _tabulate(
            table, np.array([*forecast[:6], *forecast.terms]), bands,
            now - self.margin * step, step, self.grid.steps(HOUR),
        )  # fmt: skip
        return table


def _smoothed(values: Array, known: Mask, width: float) -> Array:
    """A Gaussian filter over the known values alone. A wide one runs on fewer, averaged steps."""
    pooled = max(int(width / 2), 1)
    firsts = np.arange(0, len(values), pooled)
    sums = np.add.reduceat(np.array([values * known, known]), firsts, axis=1)
    total, weight = gaussian_filter1d(sums, width / pooled, mode="constant", truncate=3)
    smooth = total / (weight + 1e-9)
    return np.asarray(np.interp(np.arange(len(values)), firsts + (pooled - 1) / 2, smooth))


@kernel
def _tabulate(
    table: Matrix, forecast: Matrix, bands: Matrix, start: int, step_seconds: int, hour: int
) -> None:
    """Fills in all that does not depend on the issue time."""
    power, trust, issued_at = forecast[0], forecast[1], forecast[2]
    for target in range(len(table)):
        if not trust[target]:
            continue
        row, own, middle = table[target], power[target], start + (target + 0.5) * step_seconds
        age_hours = max(middle - issued_at[target], 0.0) / HOUR
        row[MEAN], row[SKILL] = own, trust[target] * exp(-((age_hours / SKILL_HOURS) ** 2))
        row[RISK] = forecast[3, target]
        row[DISAGREEMENT], row[REVISION] = tanh(forecast[4, target]), tanh(forecast[5, target])
        # Runs get shapes right more often than their timing.
        around = np.zeros(4)
        for side, hours in enumerate((-1, 1, -2, 2)):
            other = min(max(target + hours * hour, 0), len(table) - 1)
            around[side] = power[other] - own if trust[other] else 0.0
        row[SWING] = abs(around[2]) + abs(around[3])
        slope, angle = sqrt(own * (1 - own) + 0.01), tau * (middle % DAY) / DAY
        terms = (
            forecast[6, target], forecast[7, target], forecast[8, target],
            around[0], around[1], around[3] - around[2],
            own - bands[0, target], bands[0, target] - bands[1, target],
            bands[1, target] - bands[2, target],
            slope * cos(angle), slope * sin(angle), slope,
        )  # fmt: skip
        for term in range(len(terms)):
            row[_FADED + 1 + term] = terms[term]


@kernel
def _fill(
    rows: Matrix,
    column: int,
    bit: int,
    table: Matrix,
    middles: IndexVector,
    miss: float,
    scaled_miss: float,
    lasting_miss: float,
    unusual_misses: float,
) -> bool:
    """`table` begins with the newest interval."""
    has_answered = False
    for lead in range(len(rows)):
        row, given = rows[lead], table[1 + middles[lead]]
        if not given[SKILL] or isnan(given[MEAN]):
            continue
        has_answered, part = True, row[column : column + RUN_WIDTH]
        row[PATTERN] += bit
        for place in range(len(given)):
            part[place] = given[place]
        part[_FADED] = (1 - given[SKILL]) * (given[MEAN] - row[CLIMATOLOGY])
        mean = part[MEAN] = given[MEAN] - part[_FADED]
        part[UNUSUAL_MISSES] = unusual_misses
        if int(row[PATTERN]) & HAS_POWER:
            gap, between = mean - row[POWER], (mean + row[POWER]) / 2
            slope = sqrt(between * (1 - between) + 0.01)
            terms = (
                # How far to follow the runs.
                gap * tanh(row[GUSTY] + row[UNSETTLED]), gap * row[STILL], gap * unusual_misses,
                # Their misses, which last.
                miss, slope * scaled_miss, slope * lasting_miss, table[0, _FADED + 1],
            )  # fmt: skip
            for term in range(len(terms)):
                part[RUN_WIDTH - len(terms) + term] = terms[term]
    return has_answered


@cache
def each_pattern(patterns: int) -> tuple[int, ...]:
    """Of those whose bits are set."""
    return tuple(pattern for pattern in range(PATTERNS) if patterns >> pattern & 1)


def mean_columns(pattern: int) -> list[int]:
    """Of the views in a pattern, with climatology first."""
    views = ((HAS_POWER, POWER), (HAS_WEATHER, WEATHER), (HAS_PROVIDERS, PROVIDERS))
    return [CLIMATOLOGY, *(column for bit, column in views if pattern & bit)]


def term_columns(pattern: int) -> list[int]:
    has_power = pattern & HAS_POWER
    parts = [column for column in mean_columns(pattern) if column >= WEATHER]
    terms = (*RUN_TERMS, *JOINT_TERMS) if has_power else RUN_TERMS
    return [*(POWER_TERMS if has_power else ()), *(part + term for part in parts for term in terms)]
