"""Sums over all time and over the past week."""

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.stateful import Stateful
from streamcast.times import HOUR, WEEK

BUCKET_SECONDS = 6 * HOUR
NEVER = -(2**62)


class RollingSums(Stateful):
    """A total, and the past week in buckets, so that old terms leave without being kept."""

    saved = ("total", "buckets", "bucket_numbers")

    def __init__(self, *shape: int) -> None:
        count = WEEK // BUCKET_SECONDS
        self.total: Array = np.zeros(shape)
        self.buckets: Array = np.zeros((count, *shape))
        self.bucket_numbers: Indices = np.full(count, NEVER)

    def add(self, now: int, rows: Indices | slice, terms: Array) -> None:
        number = now // BUCKET_SECONDS
        slot = number % len(self.buckets)
        if self.bucket_numbers[slot] != number:
            self.bucket_numbers[slot] = number
            self.buckets[slot] = 0
        self.buckets[slot, rows] += terms
        self.total[rows] += terms

    def past_week(self, now: int) -> Array:
        recent = self.bucket_numbers > now // BUCKET_SECONDS - len(self.buckets)
        return np.asarray(self.buckets[recent].sum(axis=0))
