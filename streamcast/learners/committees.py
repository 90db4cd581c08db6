"""Several learners as one.

AdaBoost.RT is Solomatine and Shrestha 2004, with the self-adjusting threshold of Peng 2017. The
trimmed committee, which outvotes its unlucky members, is Abdoos 2016.
"""

import numpy as np

from streamcast.arrays import Array
from streamcast.learners.interface import Learner

_TINY = 1e-9


class AdaBoostRt(Learner):
    """Each member attends more to the rows whose relative error stayed above the threshold.

    With several outputs, a row's relative error is its total error over its total target.
    """

    saved = ("members", "votes")

    def __init__(self, members: list[Learner], threshold: float) -> None:
        self.members, self._first_threshold = members, threshold
        self.votes = np.zeros(len(members))

    def fit(self, inputs: Array, targets: Array, weights: Array | None = None) -> None:
        weights = np.ones(len(inputs)) if weights is None else weights
        sizes = np.nansum(np.abs(targets), axis=1)
        threshold, previous_rmse = self._first_threshold, 0.0
        for index, member in enumerate(self.members):
            member.fit(inputs, targets, weights)
            errors = np.abs(member.predict(inputs) - targets)
            wrong = np.nansum(errors, axis=1) > threshold * sizes
            # With no row wrong the vote would be infinite, and with all wrong it would be zero.
            error_rate = np.clip(np.mean(weights * wrong), 0.5 / len(inputs), 1 - _TINY)
            self.votes[index] = -np.log(error_rate)
            weights = np.maximum(np.where(wrong, weights, weights * error_rate), _TINY)
            weights = weights / weights.mean()
            rmse = float(np.sqrt(np.nanmean(errors**2)))
            if previous_rmse and rmse:
                # The paper's rule turns the threshold negative when the error falls by two thirds.
                threshold *= max(0.5, 1 + 0.5 * (rmse - previous_rmse) / rmse)
            previous_rmse = rmse
        self.votes /= self.votes.sum()

    def predict(self, inputs: Array) -> Array:
        return np.tensordot(self.votes, [member.predict(inputs) for member in self.members], 1)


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
