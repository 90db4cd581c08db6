"""Networks with random weights that predict the change of power, with a ridge head for each lead.

Each sees the context, and at most one decomposition's components. They share one row of inputs and
one compiled call, since a call costs more than a network's arithmetic.
"""

from collections.abc import Mapping
from math import exp, isfinite, sqrt
from typing import NamedTuple
from zlib import crc32

import numpy as np

from streamcast.arrays import Array, Mask
from streamcast.decompose.compilation import (
    IndexMatrix,
    IndexVector,
    Matrices32,
    Matrix,
    Vector,
    kernel,
)
from streamcast.decompose.interface import Decomposer, LinearDecomposer
from streamcast.errors import NumericalError
from streamcast.learners.networks import NetworkKind, RandomLayer
from streamcast.learners.ridge import NormalEquations
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.ledger import Examples, Ledger
from streamcast.models.power.context import PENALTY_HOURS, STILL_WEIGHT, Situation, trailing
from streamcast.models.running import Moments, shared
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

NODES = 40
NODE_GAIN = 2.4
NODE_PENALTY_HOURS = 3000.0
LONE_NODE_PENALTY_HOURS = 300.0
"""Without direct links, the nodes must carry the linear part too."""
COMPONENT_PENALTY_HOURS = 3000.0
BIAS_PENALTY_HOURS = 3000.0
READY_AFTER_SECONDS = 36 * HOUR

NUMERICAL_ERRORS = (NumericalError, np.linalg.LinAlgError)

# The columns of a row. The context's features follow these, and then the components.
_WEIGHT, _AMPLITUDE, _LIVELY, _LEVEL, _FIRST_INPUT = range(5)
_FIRST_COMPONENT = _FIRST_INPUT + len(PENALTY_HOURS)
# The columns of `Networks._sizes`.
_INPUTS, _LINKS, _WIDTH = range(3)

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
            self.filter = shared(np.concatenate([ends[:, -1], ends[:, -1] - ends[:, -2]]).copy())
            self.adapted_at = window.issued_at

    def fill(self, signal: Array, ends: Array) -> None:
        """Fills `ends` with each component's newest value, and then each one's newest change.

        `signal` is the end of the window, and has `taps` values at least.
        """
        if self.filter.size:
            _apply_filter(self.filter, signal, ends)
        else:
            components = self.decomposer.decompose(signal[-self.taps :])
            _take_ends(np.ascontiguousarray(components), ends)


@kernel
def _apply_filter(weights: Matrix, signal: Vector, ends: Vector) -> None:
    newest = signal[-weights.shape[1] :]
    for place in range(len(ends)):
        total = 0.0
        for tap in range(len(newest)):
            total += weights[place, tap] * newest[tap]
        ends[place] = total


@kernel
def _take_ends(components: Matrix, ends: Vector) -> None:
    for place in range(len(components)):
        ends[place] = components[place, -1]
        ends[len(components) + place] = components[place, -1] - components[place, -2]


class NetworkDesign(NamedTuple):
    decomposer: Decomposer | None
    caution: float
    """It multiplies every penalty."""


class Networks(Stateful):
    """Rows that have left the window stay in the normal equations, and fade there.

    One network's failure is counted, and harms no other. Arrays are padded to the widest network.
    """

    saved = (
        "components", "ledger", "inputs", "nodes", "equations", "mass", "seen", "heads",
        "is_fitted", "failures",
    )  # fmt: skip

    def __init__(
        self,
        designs: Mapping[str, NetworkDesign],
        kind: NetworkKind,
        grid: Grid,
        memory: Memory,
        seed: int,
    ) -> None:
        self.names, self.grid, self.memory = tuple(designs), grid, memory
        self.components = {
            place: NewestComponents(design.decomposer, grid)
            for place, design in enumerate(designs.values())
            if design.decomposer
        }
        self._taps = max((each.taps for each in self.components.values()), default=1)
        sizes = [own.size if (own := self.components.get(n)) else 0 for n in range(len(designs))]
        ends = (_FIRST_COMPONENT + np.cumsum(sizes)).tolist()
        self._slices = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        self._row_width = ends[-1]
        self._lay_out_layers(designs, kind, seed, most_inputs=len(PENALTY_HOURS) + max(sizes))
        leads, widths = grid.graded.count, self._sizes[:, _WIDTH].tolist()
        self.ledger = Ledger(grid.step_seconds, grid.graded.offsets)
        self.inputs, self.nodes = Moments(self._row_width), Moments(len(designs) * NODES)
        self.equations = [NormalEquations(width, leads) for width in widths]
        self.mass = 0.0
        """How many rows the normal equations hold, after fading."""
        self.seen, self._ready_steps = 0.0, grid.steps(READY_AFTER_SECONDS)
        self.heads = np.zeros((len(designs), leads, max(widths)), np.float32)
        self.is_fitted: Mask = np.zeros(len(designs), bool)
        """False at first, and after a refit that has failed."""
        self.failures = np.zeros(len(designs), np.int64)

    @property
    def is_ready(self) -> bool:
        return self.seen >= self._ready_steps

    def refit(self, window: Window) -> None:
        if examples := self.ledger.settle(window, keep=self.memory.window_only):
            self._learn(examples)
        for place, (equations, width) in enumerate(
            zip(self.equations, self._sizes[:, _WIDTH], strict=True)
        ):
            self.is_fitted[place] = self.is_ready
            try:
                if place in self.components:
                    self.components[place].refit(window)
                if self.is_ready:
                    heads = equations.solve(self._penalty_rows[place, :width] / (self.mass + 1e-9))
                    self.heads[place, :, :width] = heads.T
            except NUMERICAL_ERRORS:
                self.is_fitted[place] = False
                self.failures[place] += 1

    def predict(self, window: Window, now: Situation, forecasts: Array) -> Mask:
        """Fills in a row of `forecasts` for each network, and says which have answered."""
        row, answered = np.zeros(self._row_width), self.is_fitted
        # Errors are larger in gusts and at mid-power, so those rows count for less.
        weight = ((1 + now.hour_volatility / now.usual_volatility) * (0.2 + now.slope)) ** -0.5
        # A node's output is bounded, but the change that it stands for grows with the turbulence.
        row[:_FIRST_INPUT] = weight, sqrt(now.hour_volatility * now.slope), now.lively, now.level
        row[_FIRST_INPUT:_FIRST_COMPONENT], signal = now.features, trailing(window, self._taps)
        for place, components in self.components.items():
            try:
                components.fill(signal, row[self._slices[place]])
            except NUMERICAL_ERRORS:
                row[self._slices[place]] = np.nan
        if not isfinite(row.dot(row)):
            failed = np.array([not np.isfinite(row[own]).all() for own in self._slices])
            self.failures += failed
            answered, row = answered & ~failed, np.nan_to_num(row, posinf=0, neginf=0)
        if window.is_fresh:
            self.ledger.record(window.issued_at, row)
        _forecast(
            row, self.inputs.mean, self.inputs.deviation, self._columns, self._sizes, self.weights,
            self._biases, self.nodes.mean, self.heads, forecasts,
        )  # fmt: skip
        return answered

    def _lay_out_layers(
        self, designs: Mapping[str, NetworkDesign], kind: NetworkKind, seed: int, most_inputs: int
    ) -> None:
        count = len(designs)
        columns, sizes = np.zeros((count, most_inputs), np.int64), np.zeros((count, 3), np.int64)
        weights, biases = (
            np.zeros((count, most_inputs, NODES), np.float32),
            np.zeros((count, NODES)),
        )
        penalty_hours = np.zeros((count, NODES + most_inputs + 1))
        for place, (name, design) in enumerate(designs.items()):
            own = np.r_[_FIRST_INPUT:_FIRST_COMPONENT, self._slices[place]]
            hours = np.r_[
                PENALTY_HOURS, [COMPONENT_PENALTY_HOURS] * (len(own) - len(PENALTY_HOURS))
            ]
            rng = np.random.default_rng([seed, crc32(name.encode())])
            layer = RandomLayer(kind, len(own), NODES, rng, gain=NODE_GAIN * sqrt(3))
            links = len(own) if layer.direct_links else 0
            columns[place, : len(own)], sizes[place] = own, (len(own), links, layer.width)
            # The nodes attend to each input as much as its penalty trusts it.
            attention = np.sqrt(1 / hours / np.sum(1 / hours))
            weights[place, : len(own)], biases[place] = (
                attention[:, None] * layer.weights,
                layer.biases,
            )
            penalty_hours[place, : layer.width] = (
                design.caution
                * np.r_[
                    [NODE_PENALTY_HOURS if links else LONE_NODE_PENALTY_HOURS] * NODES,
                    hours[:links],
                    [BIAS_PENALTY_HOURS] * layer.output_bias,
                ]
            )
        self._columns, self._sizes = shared(columns), shared(sizes)
        """For each network: its inputs' places in a row, and its number of each kind of column."""
        self.weights, self._biases = shared(weights), shared(biases)
        self._penalty_rows = shared(penalty_hours * HOUR / self.grid.step_seconds)

    def _learn(self, examples: Examples) -> None:
        rows, inputs = examples.rows, self.inputs
        lively = np.maximum(rows[:, _LIVELY], STILL_WEIGHT)
        kept = 0.0 if self.memory.window_only else self.memory.kept(lively.sum(), self.grid)
        inputs.add(rows, lively, kept)
        nodes = np.empty((len(rows), len(self.nodes.mean)))
        _activate(
            rows, inputs.mean, inputs.deviation, self._columns, self._sizes, self.weights,
            self._biases, nodes,
        )  # fmt: skip
        self.nodes.add(nodes, lively, kept)
        changes = examples.outcomes - rows[:, _LEVEL, None]
        unknown = np.isnan(changes)
        has_gaps, known_share = unknown.any(), 1 - unknown.mean(axis=1)
        for place, equations in enumerate(self.equations):
            design = np.empty((len(rows), self._sizes[place, _WIDTH]))
            _lay_out(
                rows,
                nodes,
                inputs.mean,
                self.nodes.mean,
                place,
                self._columns[place],
                self._sizes[place],
                design,
            )
            targets = changes
            if has_gaps:
                # The heads share one Gram matrix. One that meets its own answer learns nothing.
                targets = np.where(
                    unknown, design @ self.heads[place, :, : design.shape[1]].T, changes
                )
            equations.add(design, targets, rows[:, _WEIGHT, None], kept)
        self.seen += float(known_share.sum())
        self.mass = kept * self.mass + float(known_share.dot(lively))


@kernel
def _activate(
    rows: Matrix, mean: Vector, deviation: Vector, columns: IndexMatrix, sizes: IndexMatrix,
    weights: Matrices32, biases: Matrix, nodes: Matrix,
) -> None:  # fmt: skip
    """Fills `nodes` with all networks' logistic answers to each row's standardised inputs."""
    for row in range(len(rows)):
        for network in range(len(columns)):
            own = nodes[row, network * NODES : (network + 1) * NODES]
            for node in range(NODES):
                own[node] = biases[network, node]
            for i in range(sizes[network, _INPUTS]):
                column, weight = columns[network, i], weights[network, i]
                standard = (rows[row, column] - mean[column]) / deviation[column]
                for node in range(NODES):
                    own[node] += standard * weight[node]
            for node in range(NODES):
                own[node] = 1 / (1 + exp(-own[node]))


@kernel
def _lay_out(
    rows: Matrix, nodes: Matrix, mean: Vector, node_mean: Vector, network: int,
    columns: IndexVector, sizes: IndexVector, design: Matrix,
) -> None:  # fmt: skip
    """Fills `design` with one network's nodes, its direct links and any bias."""
    first, links = network * NODES, sizes[_LINKS]
    for row in range(len(rows)):
        # A still farm is best forecast to stay still, and its rows teach nothing.
        lively, amplitude = rows[row, _LIVELY], rows[row, _AMPLITUDE]
        for node in range(NODES):
            design[row, node] = (
                lively * amplitude * (nodes[row, first + node] - node_mean[first + node])
            )
        for i in range(links):
            # The context's features are zero where there is nothing to say. Components are not.
            centre = mean[columns[i]] if columns[i] >= _FIRST_COMPONENT else 0.0
            design[row, NODES + i] = lively * (rows[row, columns[i]] - centre)
        if sizes[_WIDTH] > NODES + links:
            design[row, NODES + links] = lively


@kernel
def _forecast(
    row: Vector, mean: Vector, deviation: Vector, columns: IndexMatrix, sizes: IndexMatrix,
    weights: Matrices32, biases: Matrix, node_mean: Vector, heads: Matrices32, forecasts: Matrix,
) -> None:  # fmt: skip
    rows = row.reshape(1, len(row))
    nodes, design = np.empty((1, len(node_mean))), np.empty((1, heads.shape[2]))
    _activate(rows, mean, deviation, columns, sizes, weights, biases, nodes)
    for network in range(len(heads)):
        _lay_out(rows, nodes, mean, node_mean, network, columns[network], sizes[network], design)
        for lead in range(heads.shape[1]):
            change, head = 0.0, heads[network, lead]
            for column in range(sizes[network, _WIDTH]):
                change += head[column] * design[0, column]
            forecasts[network, lead] = row[_LEVEL] + change
