"""A network with random weights that predicts the change of power, one ridge head for each lead.

Its inputs are the context, and the newest values of one decomposition's components.
"""

from functools import lru_cache
from math import exp, sqrt

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Matrix32, Vector, kernel
from streamcast.decompose.interface import Decomposer, LinearDecomposer
from streamcast.learners.random_layer import NetworkKind, RandomLayer
from streamcast.learners.ridge import NormalEquations
from streamcast.models.interface import Grid, Member, Memory, Window
from streamcast.models.ledger import Examples, Ledger
from streamcast.models.power.context import (
    PENALTY_HOURS,
    STILL_WEIGHT,
    Context,
    Situation,
    trailing,
)
from streamcast.models.running import Moments, shared
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

REACH_SECONDS = DAY
NONLINEAR_REACH_SECONDS = DAY // 3
MOST_TAPS = 512
ADAPTATIONS_PER_WINDOW = 7
"""A window that has hardly moved gives much the same filter, so a week's is renewed daily."""


class NewestComponents(Stateful):
    """A linear decomposer adapts to the whole window now and then, and is a filter in between.

    Any other is run at every step, on the stretch that decides the end of its components.
    """

    saved = ("filter", "adapted_at")

    def __init__(self, decomposer: Decomposer, grid: Grid) -> None:
        self.decomposer, self.grid = decomposer, grid
        self.linear = decomposer if isinstance(decomposer, LinearDecomposer) else None
        reach_seconds = REACH_SECONDS if self.linear else NONLINEAR_REACH_SECONDS
        self.taps = min(max(grid.steps(reach_seconds), 48), MOST_TAPS)
        self.size = 2 * decomposer.components
        self.filter: Array = np.empty(0)
        self.adapted_at = 0

    def refit(self, window: Window) -> None:
        new_steps = (window.issued_at - self.adapted_at) // self.grid.step_seconds
        is_due = not self.filter.size or new_steps * ADAPTATIONS_PER_WINDOW >= len(window.values)
        if self.linear and is_due:
            signal = trailing(window, max(self.taps, len(window.values)))
            ends = self.linear.edge_filter(signal, self.taps, newest=2)
            self.filter, self.adapted_at = shared(_value_and_change(ends)), window.issued_at

    def at(self, window: Window) -> Array:
        """Each component's newest value, then each one's newest change."""
        signal = trailing(window, self.taps)
        if self.filter.size:
            filtered: Array = self.filter.dot(signal)
            return filtered
        return _value_and_change(self.decomposer.decompose(signal))


def _value_and_change(components: Array) -> Array:
    """From components, or from their filters, with time on the second axis."""
    newest, before = components[:, -1], components[:, -2]
    return np.concatenate((newest, newest - before))


NODES = 40
NODE_GAIN = 2.4
NODE_PENALTY_HOURS = 3000.0
LONE_NODE_PENALTY_HOURS = 300.0
"""Without direct links, the nodes must carry the linear part too."""
COMPONENT_PENALTY_HOURS = 3000.0
BIAS_PENALTY_HOURS = 3000.0
READY_AFTER_SECONDS = 36 * HOUR

# The columns of a row. The inputs are the context's features, and then any components.
_WEIGHT, _AMPLITUDE, _LIVELY, _LEVEL, _FIRST_INPUT = range(5)


class NetworkMember(Member):
    """Rows that have left the window stay in the normal equations, and fade there."""

    saved = ("components", "ledger", "inputs", "nodes", "equations", "mass", "seen", "heads")

    def __init__(
        self,
        grid: Grid,
        memory: Memory,
        context: Context,
        components: NewestComponents | None,
        kind: NetworkKind,
        caution: float,
        rng: np.random.Generator,
    ) -> None:
        """`caution` multiplies every penalty."""
        self.grid, self.memory, self.context, self.components = grid, memory, context, components
        input_hours = np.r_[
            PENALTY_HOURS, [COMPONENT_PENALTY_HOURS] * (components.size if components else 0)
        ]
        layer = RandomLayer(kind, len(input_hours), NODES, rng, gain=NODE_GAIN * sqrt(3))
        # The nodes attend to each input as much as its penalty trusts it.
        attention = np.sqrt(1 / input_hours / np.sum(1 / input_hours))
        self.weights = shared((attention[:, None] * layer.weights).astype(np.float32))
        self.biases = shared(layer.biases)
        self.links = len(input_hours) if layer.direct_links else 0
        hours = np.r_[
            [NODE_PENALTY_HOURS if self.links else LONE_NODE_PENALTY_HOURS] * NODES,
            input_hours[: self.links],
            [BIAS_PENALTY_HOURS] * layer.output_bias,
        ]
        self.penalty_rows = shared(caution * hours * HOUR / grid.step_seconds)
        self.ledger = Ledger(grid.step_seconds, grid.graded.offsets)
        self.inputs = Moments(len(input_hours))
        self.nodes = Moments(NODES)
        self.equations = NormalEquations(layer.width, grid.graded.count)
        self.mass = 0.0
        """How many rows the normal equations hold, after fading."""
        self.seen = 0.0
        self.heads: Matrix32 = np.empty(0, np.float32)

    def refit(self, window: Window) -> None:
        if self.components:
            self.components.refit(window)
        if examples := self.ledger.settle(window, keep=self.memory.window_only):
            self._learn(examples)
        if self.seen >= self.grid.steps(READY_AFTER_SECONDS):
            heads = self.equations.solve(self.penalty_rows / (self.mass + 1e-9))
            self.heads = np.ascontiguousarray(heads.T)

    def predict(self, window: Window) -> Array | None:
        now = self.context.at(window)
        row = _common_columns(now)
        if self.components:
            row = np.concatenate((row, self.components.at(window)))
        if window.is_fresh:
            self.ledger.record(window.issued_at, row)
        if not self.heads.size:
            return None
        forecast = np.empty(len(self.heads))
        _forecast(
            row[None], self.inputs.mean, self.inputs.deviation, self.weights, self.biases,
            self.nodes.mean, self.links, len(now.features), self.heads, now.level, forecast,
        )  # fmt: skip
        return forecast

    def _learn(self, examples: Examples) -> None:
        rows, inputs = examples.rows, self.inputs
        lively = np.maximum(rows[:, _LIVELY], STILL_WEIGHT)
        lively_rows = sum(lively.tolist())
        kept = 0.0 if self.memory.window_only else self.memory.kept(lively_rows, self.grid)
        inputs.add(rows[:, _FIRST_INPUT:], lively, kept)
        nodes = np.empty((len(rows), NODES))
        _activate(rows, inputs.mean, inputs.deviation, self.weights, self.biases, nodes)
        self.nodes.add(nodes, lively, kept)
        design = np.empty((len(rows), len(self.penalty_rows)))
        _lay_out(rows, nodes, inputs.mean, self.nodes.mean, self.links, len(PENALTY_HOURS), design)

        changes = examples.outcomes - rows[:, _LEVEL, None]
        unknown, weights = np.isnan(changes), rows[:, _WEIGHT]
        seen, mass = float(len(rows)), lively_rows
        if np.count_nonzero(unknown):
            # The heads share one Gram matrix. One that meets its own answer learns nothing from it.
            changes = np.where(unknown, design @ self.heads.T if self.heads.size else 0, changes)
            known_share = 1 - unknown.mean(axis=1)
            weights = weights * (known_share > 0)
            seen, mass = float(known_share.sum()), float(known_share.dot(lively))
        self.equations.add(design, changes, weights[:, None], kept)
        self.seen += seen
        self.mass = kept * self.mass + mass


@lru_cache(maxsize=1)
def _common_columns(now: Situation) -> Array:
    """The start of a row, which is the same for all of a site's networks."""
    row = np.empty(_FIRST_INPUT + len(now.features))
    # Errors are larger in gusts and at mid-power, so those rows count for less.
    row[_WEIGHT] = ((1 + now.hour_volatility / now.usual_volatility) * (0.2 + now.slope)) ** -0.5
    # A node's output is bounded, but the change that it stands for grows with the turbulence.
    row[_AMPLITUDE] = sqrt(now.hour_volatility * now.slope)
    row[_LIVELY], row[_LEVEL], row[_FIRST_INPUT:] = now.lively, now.level, now.features
    return row


@kernel
def _activate(
    rows: Matrix,
    input_mean: Vector,
    deviation: Vector,
    weights: Matrix32,
    biases: Vector,
    nodes: Matrix,
) -> None:
    """Fills `nodes` with their logistic answers to each row's standardised inputs."""
    for row in range(len(rows)):
        for node in range(NODES):
            nodes[row, node] = biases[node]
        for i in range(len(weights)):
            standard = (rows[row, _FIRST_INPUT + i] - input_mean[i]) / deviation[i]
            for node in range(NODES):
                nodes[row, node] += standard * weights[i, node]
        for node in range(NODES):
            nodes[row, node] = 1 / (1 + exp(-nodes[row, node]))


@kernel
def _lay_out(
    rows: Matrix,
    nodes: Matrix,
    input_mean: Vector,
    node_mean: Vector,
    links: int,
    first_component: int,
    design: Matrix,
) -> None:
    """Fills `design` with the nodes, the direct links and, if a column is left, the bias."""
    for row in range(len(rows)):
        # A still farm is best forecast to stay still, and its rows teach nothing.
        lively, amplitude = rows[row, _LIVELY], rows[row, _AMPLITUDE]
        for node in range(NODES):
            design[row, node] = lively * amplitude * (nodes[row, node] - node_mean[node])
        for i in range(links):
            # The context's features are zero where there is nothing to say. Components are not.
            centre = input_mean[i] if i >= first_component else 0.0
            design[row, NODES + i] = lively * (rows[row, _FIRST_INPUT + i] - centre)
        if design.shape[1] > NODES + links:
            design[row, NODES + links] = lively


@kernel
def _forecast(
    row: Matrix,
    input_mean: Vector,
    deviation: Vector,
    weights: Matrix32,
    biases: Vector,
    node_mean: Vector,
    links: int,
    first_component: int,
    heads: Matrix32,
    level: float,
    forecast: Vector,
) -> None:
    """The whole way from one row to `forecast`, since a call costs more than its arithmetic."""
    nodes, design = np.empty((1, NODES)), np.empty((1, heads.shape[1]))
    _activate(row, input_mean, deviation, weights, biases, nodes)
    _lay_out(row, nodes, input_mean, node_mean, links, first_component, design)
    for lead in range(len(heads)):
        change = 0.0
        for column in range(heads.shape[1]):
            change += heads[lead, column] * design[0, column]
        forecast[lead] = level + change
