"""The power that the weather alone promises."""

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.models.interface import Grid, Memory, Runs, Variable, Window
from streamcast.models.ledger import Ledger
from streamcast.models.running import RunningValue
from streamcast.models.views import HAS_WEATHER, STORMY, WEATHER, RunForecast, RunView
from streamcast.models.weather.curve import TYPICAL_CURVES
from streamcast.models.weather.inputs import (
    ANOMALIES,
    AROUND_HOURS,
    REACH_HOURS,
    WeatherDesign,
    anomalies,
    joint_inputs,
    rescaled,
    source_inputs,
)
from streamcast.models.weather.networks import WeatherNetworks
from streamcast.models.weather.sources import Joint, SourceSkill, join
from streamcast.times import DAY, HOUR

NEW_HOURS = 72
"""So long, each lesson moves a source's scale enough to matter."""
USUAL_SECONDS = 14 * DAY
"""After this long without a source, the view has learned to do without it."""
USUAL_MARGIN = 1.1

# The columns of a row for the networks. One for the sources has ANOMALIES, and then these for each.
_WEIGHT, _SCALE, _WIND_MS, _FIRST_INPUT = range(4)
_BY_SOURCE = 3


class WeatherView(RunView):
    """It abstains past the end of the runs, and where no source is sound."""

    name, column, bit = "weather", WEATHER, HAS_WEATHER
    saved = (
        *RunView.saved, "skill", "networks", "network_ledger", "source_ledger", "usual_air",
        "usual_excess", "network_rows", "source_rows", "in_use", "elapsed", "is_unusual",
    )  # fmt: skip

    def __init__(
        self,
        grid: Grid,
        memory: Memory,
        quantity: str,
        cut_out_ms: float,
        design: WeatherDesign,
        seed: int,
    ) -> None:
        super().__init__(grid, design.band_hours)
        self.design, typical = design, TYPICAL_CURVES[quantity]
        cut_out_ms = cut_out_ms if quantity == "power" else np.inf
        self.skill = SourceSkill(grid, memory, typical, cut_out_ms)
        self.networks = WeatherNetworks(grid, memory, typical, design, seed)
        self.network_ledger = Ledger(grid.step_seconds)
        self.source_ledger = Ledger(grid.step_seconds)
        self.usual_air = [RunningValue(grid.steps(365 * DAY)) for _ in ANOMALIES]
        self.usual_excess = RunningValue(USUAL_SECONDS / HOUR)
        """The error variance with the sources at hand, over that with all of them."""
        self.padding = grid.steps(REACH_HOURS * HOUR)
        self.network_rows: Array = np.empty(0)
        self.source_rows: Array = np.empty(0)
        self.in_use: Mask = np.empty((1, 0), bool)
        """For each issue time and source, whether the source has a say within the horizon."""
        self.elapsed = 0
        self.is_unusual = False
        """Whether the sources are to be judged every hour, and not just at each refit."""

    @property
    def sources_used(self) -> tuple[str, ...]:
        """By the newest forecast."""
        in_use = zip(self.skill.names.tolist(), self.in_use[self.elapsed].tolist(), strict=True)
        return tuple(name for name, is_used in in_use if is_used)

    def runs(self, window: Window) -> Runs | None:
        return window.weather

    def predict(self, window: Window, rows: Array) -> bool:
        if self.is_unusual and window.issued_at % HOUR < self.grid.step_seconds:
            self._judge_sources(window)
        return super().predict(window, rows)

    def refit(self, window: Window, *, is_daily: bool) -> None:
        self._judge_sources(window)
        if is_daily and (examples := self.network_ledger.settle(window)):
            for _, rows, outcomes in examples.by_day():
                self._teach_networks(np.nan_to_num(rows), outcomes[:, 0].clip(0, 1))
            self._outdate()

    def _teach_networks(self, rows: Array, power: Array) -> None:
        """While a row waited, the sources' scale may have been learned. It must count only once."""
        wind_ms, factors = rows[:, _WIND_MS], self.skill.joint_scale() / rows[:, _SCALE]
        inputs = rescaled(wind_ms, rows[:, _FIRST_INPUT:], factors, self.design)
        self.networks.learn(factors * wind_ms, inputs, power, rows[:, _WEIGHT])

    def _judge_sources(self, window: Window) -> None:
        if not (examples := self.source_ledger.settle(window)):
            return
        trust, is_new = self.skill.trust(window.issued_at), self.skill.hours.max() < NEW_HOURS
        for times, rows, outcomes in examples.by_day():
            air, of_sources = np.vsplit(rows.T, [len(ANOMALIES)])
            wind_ms, revisions_ms, roughness = (
                of_sources[k::_BY_SOURCE] for k in range(_BY_SOURCE)
            )
            self.skill.learn(
                wind_ms, revisions_ms, roughness, outcomes[:, 0].clip(0, 1), int(times[-1])
            )
            for usual, values in zip(self.usual_air, air, strict=True):
                if len(given := values[np.isfinite(values)]):
                    usual.update(float(given.sum()) / len(given), len(given))
        if is_new or (self.skill.trust(window.issued_at) != trust).any():
            self._outdate()

    def _record(self, window: Window, elapsed: int) -> None:
        self.elapsed = elapsed
        self.source_ledger.record(window.issued_at, self.source_rows[elapsed])
        if self.network_rows[elapsed, _WEIGHT]:
            self.network_ledger.record(window.issued_at, self.network_rows[elapsed])

    def _forecast(self, window: Window, runs: Runs) -> RunForecast:
        now, first = window.issued_at, self.padding + self.margin
        steps = np.arange(self.length + 2 * self.padding) - first
        middles = now + (steps + 0.5) * self.grid.step_seconds
        self.skill.enrol(runs.names)
        joint = join(runs.sample(middles), self.skill, now, present=first - 1)
        inside = slice(self.padding, self.padding + self.length)
        trust, air = joint.trust[inside], anomalies(joint.weather)

        worked = self._steps_to_work_out(trust)
        wind_ms, inputs = self._inputs(joint, air, middles, self.padding + worked)
        outputs = self.networks.predict(wind_ms, inputs)
        power, cautious, typical, risk = (
            np.interp(np.arange(self.length), worked, output) for output in outputs
        )
        storm = joint.storm[inside] * trust

        firsts = self.margin + np.arange(self.shelf_steps)
        scale = np.full(len(firsts), self.skill.joint_scale())
        weights = trust[firsts] * (storm[firsts] < STORMY)
        self.network_rows = np.column_stack([weights, scale, wind_ms[firsts], inputs[firsts]])
        self._note_sources(joint, air, self.padding + firsts)
        revision_ms, slope = joint.revision_ms[inside], np.sqrt(power * (1 - power) + 0.01)
        return RunForecast(
            power=power,
            trust=trust * self._worth_left(window, joint.variance[inside], trust),
            issued_at=joint.weather[Variable.ISSUED_AT, inside],
            risk=risk,
            disagreement=joint.disagreement_ms[inside],
            revision=np.abs(revision_ms) / 2,
            storm=storm,
            terms=np.array([cautious - power, typical - power, slope * revision_ms]),
        )

    def _steps_to_work_out(self, trust: Array) -> Indices:
        """Each that may become a first lead, and then hourly ones, up to the end of the runs."""
        near, hour = self.margin + self.shelf_steps, self.grid.steps(HOUR)
        last = int(np.flatnonzero(trust).max(initial=near))
        return np.asarray(np.r_[:near, near:last:hour, last])

    def _inputs(
        self, joint: Joint, air: Array, middles: Array, places: Indices
    ) -> tuple[Array, Array]:
        offsets = np.rint(AROUND_HOURS * HOUR / self.grid.step_seconds).astype(int)
        around = places[:, None] + offsets
        usual = [[usual.mean if usual.weight else np.nan] for usual in self.usual_air]
        wind_ms, inputs = joint_inputs(joint.weather, air - usual, around, middles, self.design)
        if len(joint.roughness) > 1:
            inputs = np.hstack([inputs, source_inputs(joint.differences, around)])
        return wind_ms, inputs

    def _worth_left(self, window: Window, variance: Array, trust: Array) -> Array:
        """The share of the weather's usual skill that the sources at hand have."""
        if not trust.any():
            return trust
        hours = min(max(window.issued_at - self.made_at, 1) / HOUR, 24)
        least = self.skill.least_variance() + 1e-9
        excess = (float(variance[trust.argmax()]) + 1e-9) / least
        usual = least * self.usual_excess.update(excess, hours)
        worth = max(self.skill.doubt.variance - usual, usual, 1e-6)
        lost: Array = (variance - USUAL_MARGIN * usual) / worth
        return np.asarray(np.sqrt(1 - lost.clip(0, 0.99)))

    def _note_sources(self, joint: Joint, air: Array, firsts: Indices) -> None:
        self.is_unusual = self.skill.is_unusual(joint.wind_ms[:, firsts])
        says = joint.has_say.cumsum(axis=1)
        self.in_use = (says[:, firsts + self.grid.horizon_steps - 1] > says[:, firsts - 1]).T
        roughness = joint.roughness[:, None].repeat(len(firsts), axis=1)
        by_source = np.stack(
            [joint.wind_ms[:, firsts], joint.revisions_ms[:, firsts], roughness], 1
        )
        self.source_rows = np.vstack([air[:, firsts], by_source.reshape(-1, len(firsts))]).T.copy()
