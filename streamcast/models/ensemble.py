"""Joins members into one forecast, with quantiles and ramp chances."""

import numpy as np
from scipy.special import ndtri

from streamcast.arrays import Array
from streamcast.models.interface import LEVELS, Grid, Member, Prediction, Window
from streamcast.stateful import Stateful


class Ensemble(Stateful):
    saved = ("members",)

    def __init__(self, members: dict[str, Member], grid: Grid) -> None:
        self.members = members
        self.grid = grid

    def refit(self, window: Window) -> None:
        for member in self.members.values():
            member.refit(window)

    def predict(self, window: Window) -> Prediction:
        answers = [a for m in self.members.values() if (a := m.predict(window)) is not None]
        mean = np.mean(answers, axis=0) if answers else np.full(self.grid.leads, window.values[-1])
        spread = 0.03 * np.sqrt(np.arange(1, self.grid.leads + 1))
        points = mean[:, None] + spread[:, None] * np.r_[0, ndtri(LEVELS)]
        trained = bool(answers) and len(window.values) >= self.grid.steps(2 * 86400)
        return Prediction(points.clip(0, 1), np.full(2, 0.1), trained, False, ())

    def weights(self) -> dict[str, Array]:
        return {name: np.full(self.grid.leads, 1 / len(self.members)) for name in self.members}

    def failures(self) -> dict[str, int]:
        return dict.fromkeys(self.members, 0)
