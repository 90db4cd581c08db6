"""The power that the weather alone promises, worked out anew when a run or a refit changes it."""

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.ledger import Ledger
from streamcast.models.running import RunningValue
from streamcast.models.runs import MOST_SOURCES, Runs, Variable
from streamcast.models.weather.curve import TypicalCurve
from streamcast.models.weather.inputs import (
    ANOMALIES,
    AROUND_HOURS,
    REACH_HOURS,
    WeatherDesign,
    anomalies,
    joint_inputs,
    source_inputs,
)
from streamcast.models.weather.joint import Joint, join
from streamcast.models.weather.networks import INPUTS, WeatherNetworks
from streamcast.models.weather.prospects import MARGIN_SECONDS, Prospects
from streamcast.models.weather.sources import SourceSkill
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

SHELF_LIFE_SECONDS = 12 * HOUR
_OUTDATED = -1

# The columns of a row, which describes the first lead. Its outcome teaches all leads.
_WEIGHT, _WIND_MS = range(2)
_INPUTS = slice(2, 2 + INPUTS)
_BY_SOURCE = _SOURCE_WINDS_MS, _REVISIONS_MS, _ROUGHNESS = [
    slice(part * MOST_SOURCES, (part + 1) * MOST_SOURCES) for part in range(3)
]
_ANOMALIES = slice(_ROUGHNESS.stop, _ROUGHNESS.stop + len(ANOMALIES))


class Guesser(Stateful):
    """Works out a shelf life of issue times at once, and hands each its part."""

    saved = (
        "skill", "networks", "network_ledger", "source_ledger", "usual_air",
        "made_at", "made_from", "table", "network_rows", "source_rows", "in_use",
    )  # fmt: skip

    def __init__(
        self, grid: Grid, memory: Memory, typical: TypicalCurve, design: WeatherDesign, seed: int
    ) -> None:
        self.grid, self.design = grid, design
        self.skill = SourceSkill(grid, memory, typical)
        self.networks = WeatherNetworks(grid, memory, typical, design, seed)
        self.network_ledger, self.source_ledger = Ledger(grid, 1), Ledger(grid, 1)
        self.usual_air = [RunningValue(grid.steps(365 * DAY)) for _ in ANOMALIES]
        self.present = grid.steps(MARGIN_SECONDS)
        self.length = 2 * self.present + 1 + grid.leads
        self.shelf_steps = grid.steps(SHELF_LIFE_SECONDS)
        self.padding = grid.steps(REACH_HOURS * HOUR)
        self.made_at, self.made_from = 0, _OUTDATED
        self.table: Array = np.empty(0)
        """A row for each array of Prospects."""
        self.network_rows: Array = np.empty(0)
        self.source_rows: Array = np.empty(0)
        self.in_use: Mask = np.empty(0, bool)
        """For each issue time and source, whether the source has a say within the horizon."""

    def at(self, window: Window, runs: Runs) -> tuple[Prospects, tuple[str, ...]]:
        """The prospects, and the sources that they rest on."""
        elapsed = (window.issued_at - self.made_at) // self.grid.step_seconds
        if runs.received != self.made_from or elapsed >= self.shelf_steps:
            self._make(window.issued_at, runs)
            elapsed = 0
        self.source_ledger.record(window, self.source_rows[elapsed])
        if self.network_rows[elapsed, _WEIGHT]:
            self.network_ledger.record(window, self.network_rows[elapsed])
        in_use = zip(runs.names, self.in_use[elapsed].tolist(), strict=True)
        sources = tuple(name for name, is_used in in_use if is_used)
        return Prospects(self.present, *self.table[:, elapsed : elapsed + self.length]), sources

    def judge_sources(self, window: Window) -> None:
        lessons = self.source_ledger.settle(window)
        if not lessons or not (known := np.isfinite(lessons.outcomes[:, 0])).any():
            return
        rows, power = lessons.rows[known].T, lessons.outcomes[known, 0].clip(0, 1)
        count, trust = len(self.skill.names), self.skill.trust()
        wind_ms, revisions_ms, roughness = (rows[part][:count] for part in _BY_SOURCE)
        self.skill.learn(wind_ms, revisions_ms, roughness, power)
        if (self.skill.trust() != trust).any():
            self.made_from = _OUTDATED
        for usual, values in zip(self.usual_air, rows[_ANOMALIES], strict=True):
            if len(given := values[np.isfinite(values)]):
                usual.update(float(given.sum()) / len(given), len(given))

    def refit(self, window: Window) -> None:
        if lessons := self.network_ledger.settle(window):
            rows, power = lessons.rows, lessons.outcomes[:, 0]
            weights, power = rows[:, _WEIGHT] * np.isfinite(power), np.nan_to_num(power).clip(0, 1)
            self.networks.learn(rows[:, _WIND_MS], rows[:, _INPUTS], power, weights)
        self.made_from = _OUTDATED

    def _make(self, now: int, runs: Runs) -> None:
        step, targets = self.grid.step_seconds, self.length + self.shelf_steps
        steps = np.arange(targets + 2 * self.padding) - self.padding - self.present
        middles = now + (steps - 0.5) * step
        self.skill.enrol(runs.names)
        joint = join(runs.sample(middles), self.skill, now, self.padding + self.present)
        inside = slice(self.padding, self.padding + targets)
        trust = joint.trust[inside]
        # Past the end of the runs there is nothing to work out, and the last answer stands.
        worked = int(np.flatnonzero(trust).max(initial=self.present + 1)) + 1
        held = np.minimum(np.arange(targets), worked - 1)
        offsets = np.rint(AROUND_HOURS * HOUR / step).astype(int)
        around = self.padding + np.arange(worked)[:, None] + offsets
        air = anomalies(joint.weather)
        usual = [[usual.mean if usual.weight else np.nan] for usual in self.usual_air]
        wind_ms, inputs = joint_inputs(joint.weather, air - usual, around, middles, self.design)
        if len(runs.names) > 1:
            inputs = np.hstack([inputs, source_inputs(joint.differences, around)])
        guesses = self.networks.predict(wind_ms, inputs)
        _, *arrays = Prospects(
            present=self.present,
            power=guesses.power[held],
            cautious_power=guesses.cautious_power[held],
            plain_power=guesses.plain_power[held],
            wind_ms=wind_ms[held],
            risk=guesses.risk[held],
            disagreement_ms=joint.disagreement_ms[inside],
            revision_ms=joint.revision_ms[inside],
            issued_at=joint.weather[Variable.ISSUED_AT, inside],
            variance=joint.variance[inside],
            trust=trust,
        )
        self.table, self.made_at, self.made_from = np.array(arrays), now, runs.received
        firsts = self.present + 1 + np.arange(self.shelf_steps)
        self.network_rows = np.zeros((self.shelf_steps, _INPUTS.stop))
        self.network_rows[:, _WEIGHT] = trust[firsts]
        self.network_rows[:, _WIND_MS] = wind_ms[held[firsts]]
        self.network_rows[:, _INPUTS][:, : inputs.shape[1]] = inputs[held[firsts]]
        self._note_sources(joint, air, firsts + self.padding)

    def _note_sources(self, joint: Joint, air: Array, firsts: Indices) -> None:
        count, says = len(joint.roughness), joint.has_say.cumsum(axis=1)
        self.in_use = (says[:, firsts + self.grid.leads - 1] > says[:, firsts - 1]).T
        rows = self.source_rows = np.full((len(firsts), _ANOMALIES.stop), np.nan)
        rows[:, _SOURCE_WINDS_MS][:, :count] = joint.wind_ms[:, firsts].T
        rows[:, _REVISIONS_MS][:, :count] = joint.revisions_ms[:, firsts].T
        rows[:, _ROUGHNESS][:, :count] = joint.roughness
        rows[:, _ANOMALIES] = air[:, firsts].T
