"""A committee that outvotes its unlucky members (Abdoos 2016)."""

import numpy as np

from streamcast.arrays import Array
from streamcast.learners.interface import Learner


class TrimmedCommittee(Learner):
    """The mean answer, without the `drop` answers that lie farthest from the mean of all."""

    saved = ("members",)

    def __init__(self, members: list[Learner], drop: int) -> None:
        self.members, self._kept = members, len(members) - drop

    def fit(self, inputs: Array, targets: Array, weights: Array | None = None) -> None:
        for member in self.members:
            member.fit(inputs, targets, weights)

    def predict(self, inputs: Array) -> Array:
        answers = np.array([member.predict(inputs) for member in self.members])
        nearest = np.abs(answers - answers.mean(axis=0)).argsort(axis=0, kind="stable")
        mean: Array = np.take_along_axis(answers, nearest[: self._kept], axis=0).mean(axis=0)
        return mean
