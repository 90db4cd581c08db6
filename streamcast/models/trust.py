"""Decides, step by step, whether an extra input still makes sense."""

import numpy as np

from streamcast.arrays import Array
from streamcast.models.interface import Grid, Window
from streamcast.stateful import Stateful


class Trust(Stateful):
    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def update(self, window: Window, mean: Array, shift: Array, strangeness: float) -> float:
        return float(np.ones(()))
