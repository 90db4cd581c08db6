import random
from itertools import pairwise
from math import isnan, nan

import pytest

from streamcast.ingest.counter import Count, counter_power, energy_between
from tests.support.feed import T0

DAY = 86400


def counted(kind, spacing, seed):
    """Four days of a counter at a farm of 8,200 kW, and the true power from each reading on."""
    rng = random.Random(seed)
    counts, truth, kwh, kw = [], {}, 0 if "daily" in kind else 54_321, 4000
    for second in range(T0, T0 + 4 * DAY, spacing):
        is_midnight = second % DAY == 23 * 3600
        if is_midnight and kind == "daily, zero at midnight":
            kwh = 0
        counts.append(Count(second, kwh % {"16 bits": 2**16, "5 digits": 1e5}.get(kind, 1e12)))
        if is_midnight and kind == "daily, total at midnight":
            kwh = 0
        kw = truth[second] = min(8200, max(0, kw + rng.gauss(0, 900)))
        kwh += kw * spacing / 3600
    return counts, truth


@pytest.mark.parametrize("spacing", [60, 600, 900, 3600])
@pytest.mark.parametrize(
    "kind",
    ["lifetime", "16 bits", "5 digits", "daily, zero at midnight", "daily, total at midnight"],
)
def test_power_is_right_or_unknown_and_seldom_unknown(kind, spacing):
    for seed in range(10 if spacing > 60 else 1):
        counts, truth = counted(kind, spacing, seed)
        found = {begin: kw for begin, _, kw in counter_power(counts, 8200, spacing)}
        assert found == pytest.approx({begin: truth[begin] for begin in found}, abs=1e-3)
        falls = sum(later.kwh < earlier.kwh for earlier, later in pairwise(counts))
        assert len(counts) - 1 - len(found) <= falls


@pytest.mark.parametrize(
    ("minute", "earlier", "later", "energy"),
    [
        (10, 65_000, 200, 736),
        (10, 999_900, 200, 300),
        (0, 999_900, 200, 300),
        (0, 2**32 / 1000 - 100, 200, 300),
        (0, 50_000, 700, 700),
        (10, 50_000, 49_998, -2),
        (0, 99_500, 700, None),  # reset, or rolled over
        (50, 99_500, 0, None),
        (50, 30, 0, None),  # a calm day's reset is no consumption
        (10, 50_000, 700, None),  # a reset at an unknown time
        (10, 50_000, 90_000, None),
        (0, nan, 700, None),  # a held value had ended
        (10, 50_000, 40_000, None),
    ],
)
def test_ten_minutes_of_a_counter(minute, earlier, later, energy):
    at = T0 + 60 * minute
    found = energy_between(Count(at, earlier), Count(at + 600, later), 8200)
    assert isnan(found) if energy is None else found == pytest.approx(energy)
