from dataclasses import replace

import numpy as np
import pytest

from streamcast.engine.settings import ForecastSettings
from streamcast.evaluation.runner import Farm
from streamcast.evaluation.significance import PairTest
from streamcast.evaluation.tune import (
    Skills,
    between,
    count_steps,
    search_space,
    split_periods,
    tune,
    verdict,
)
from streamcast.evaluation.workers import Workers
from streamcast.ingest.series import Series
from streamcast.models.published.recipe import RECIPES
from tests.support import farm

SETTINGS = ForecastSettings(capacity_kw=8200, step="1h", horizon="2h", window="2d", model="rvfl")


def test_the_search_keeps_its_budget_and_never_sees_the_final_period():
    series = Series(farm.START, farm.STEP, farm.power_kw(7))
    periods = split_periods(Farm(series, SETTINGS), final_share=0.25)
    values = np.where(series.starts < periods.final_from, series.values, series.values[::-1])
    steps = []
    first, second = (
        tune(Farm(one, SETTINGS), periods, 5, Workers(progress=steps.append))
        for one in (series, replace(series, values=values))
    )
    assert (first["toml"], first["validation"]) == (second["toml"], second["validation"])
    assert first["final"] != second["final"]
    skills = first["validation"]["skill_percent"]
    assert skills["tuned"] > skills["defaults"]
    assert sum(steps) == 2 * count_steps(Farm(series, SETTINGS), periods, 5)


@pytest.mark.parametrize("model", ["online", *RECIPES])
def test_every_corner_of_a_search_gives_valid_settings(model):
    space = search_space(ForecastSettings(capacity_kw=1, horizon="48h", model=model), {})
    lowest, highest = (space.candidate(np.full(len(space.tunables), end)) for end in (0.0, 1.0))
    assert lowest.toml != highest.toml


@pytest.mark.parametrize(
    ("validation", "final", "test", "expected"),
    [
        (0.06, 0.06, PairTest(-3, 0.01, 9), "better"),
        (0.06, 0.06, PairTest(-1, 0.3, 9), "within_chance"),
        (0.06, 0.06, None, "within_chance"),
        (0.09, 0.04, PairTest(3, 0.01, 9), "not_better"),
        (0.05, 0.05, None, "not_better"),
    ],
)
def test_verdict(validation, final, test, expected):
    assert verdict(Skills(0.05, validation), Skills(0.05, final), test) == expected


def test_a_part_of_a_history_keeps_every_column_in_step():
    column = np.arange(10.0)
    series = Series(0, 600, column, available_kw=column, curtailed=column, further={"x": column})
    part = between(series, start=1200, end=2400)
    columns = (part.values, part.available_kw, part.curtailed, part.further["x"])
    assert [one.tolist() for one in columns] == [[2, 3]] * 4
