"""A network with random weights that predicts the change of power, one ridge head for each lead."""

from math import sqrt

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from streamcast.arrays import Array
from streamcast.learners.random_layer import NetworkKind, RandomLayer
from streamcast.models.components import NewestComponents
from streamcast.models.context import PENALTY_HOURS, STILL_WEIGHT, Context
from streamcast.models.interface import Grid, Member, Memory, Window
from streamcast.models.ledger import Ledger, Lessons
from streamcast.models.running import Moments
from streamcast.times import HOUR

NODES = 40
NODE_GAIN = 2.4
NODE_PENALTY_HOURS = 3000.0
LONE_NODE_PENALTY_HOURS = 300.0
"""Without direct links, the nodes must carry the linear part too."""
COMPONENT_PENALTY_HOURS = 3000.0
BIAS_PENALTY_HOURS = 3000.0
READY_AFTER_SECONDS = 36 * HOUR

_WEIGHT, _AMPLITUDE, _LIVELY, _INPUTS = slice(0, 1), slice(1, 2), slice(2, 3), slice(3, None)


class Network(Member):
    """Rows that have left the window stay in the normal equations, and fade there."""

    saved = ("components", "ledger", "inputs", "nodes", "gram", "cross", "mass", "seen", "heads")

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
        inputs = np.r_[
            PENALTY_HOURS, [COMPONENT_PENALTY_HOURS] * (components.size if components else 0)
        ]
        self.layer = RandomLayer(kind, len(inputs), NODES, rng, gain=NODE_GAIN * sqrt(3))
        # The nodes attend to each input as much as its penalty trusts it.
        self.attention = np.sqrt(1 / inputs / np.sum(1 / inputs))
        # The context's features are zero where there is nothing to say. Components need centring.
        self.is_component = (np.arange(len(inputs)) >= len(PENALTY_HOURS)).astype(float)
        linked = self.layer.direct_links
        hours = np.r_[
            [NODE_PENALTY_HOURS if linked else LONE_NODE_PENALTY_HOURS] * NODES,
            inputs if linked else [],
            [BIAS_PENALTY_HOURS] * self.layer.output_bias,
        ]
        self.penalty_rows = caution * hours * HOUR / grid.step_seconds
        self.ledger = Ledger(grid)
        self.inputs = Moments(len(inputs))
        self.nodes = Moments(NODES)
        self.gram: Array = np.zeros((len(hours), len(hours)))
        self.cross: Array = np.zeros((len(hours), grid.leads))
        self.mass = 0.0
        """How many rows the normal equations hold, after fading."""
        self.seen = 0.0
        self.heads: Array = np.empty(0)

    def refit(self, window: Window) -> None:
        if self.components:
            self.components.refit(window)
        if lessons := self.ledger.settle(window, keep=self.memory.window_only):
            self._learn(lessons)
        if self.seen >= self.grid.steps(READY_AFTER_SECONDS):
            penalty = self.penalty_rows * np.diag(self.gram) / (self.mass + 1e-9) + 1e-9
            factor = cho_factor(self.gram + np.diag(penalty), check_finite=False)
            self.heads = np.ascontiguousarray(cho_solve(factor, self.cross, check_finite=False))

    def predict(self, window: Window) -> Array | None:
        now = self.context.at(window)
        ends = (self.components.at(window),) if self.components else ()
        # Errors are larger in gusts and at mid-power, so those rows count for less.
        weight = ((1 + now.hour_volatility / now.usual_volatility) * (0.2 + now.slope)) ** -0.5
        # A node's output is bounded, but the change that it stands for grows with the turbulence.
        amplitude = sqrt(now.hour_volatility * now.slope)
        row = np.concatenate([(weight, amplitude, now.lively), now.features, *ends])
        self.ledger.record(window, row)
        if not self.heads.size:
            return None
        return now.level + self._design(row, self._activations(row)) @ self.heads

    def _activations(self, rows: Array) -> Array:
        standard = (rows[..., _INPUTS] - self.inputs.mean) / self.inputs.deviation
        return self.layer.activations(standard * self.attention)

    def _design(self, rows: Array, activations: Array) -> Array:
        """Nodes, direct links and bias, for one row or for many."""
        columns = [(activations - self.nodes.mean) * rows[..., _AMPLITUDE]]
        if self.layer.direct_links:
            columns.append(rows[..., _INPUTS] - self.inputs.mean * self.is_component)
        if self.layer.output_bias:
            columns.append(np.ones_like(rows[..., _LIVELY]))
        # A still farm is best forecast to stay still, and its rows teach nothing.
        return np.concatenate(columns, axis=-1) * rows[..., _LIVELY]

    def _learn(self, lessons: Lessons) -> None:
        rows = lessons.rows
        lively = np.maximum(rows[:, _LIVELY], STILL_WEIGHT)
        kept = 0 if self.memory.window_only else self.memory.kept(lively.sum(), self.grid)
        self.inputs.add(rows[:, _INPUTS], lively, kept)
        activations = self._activations(rows)
        self.nodes.add(activations, lively, kept)
        design = self._design(rows, activations)
        changes = lessons.outcomes - lessons.newest
        known = ~np.isnan(changes)
        # The heads share one Gram matrix. A head that meets its own answer learns nothing from it.
        changes = np.where(known, changes, design @ self.heads if self.heads.size else 0)
        weighted = design * rows[:, _WEIGHT] * known.any(axis=1, keepdims=True)
        self.gram = kept * self.gram + weighted.T @ design
        self.cross = kept * self.cross + weighted.T @ changes
        self.seen += float(known.mean(axis=1).sum())
        self.mass = kept * self.mass + float((known * lively).mean(axis=1).sum())
