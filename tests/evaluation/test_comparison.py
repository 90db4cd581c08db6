import pickle
from dataclasses import replace

import numpy as np
import pytest

from streamcast.engine.settings import ForecastSettings
from streamcast.evaluation.compare import (
    Comparison,
    FileComparison,
    comparison_text,
    on_common_samples,
    run_comparison,
    summarise_comparison,
)
from streamcast.evaluation.runner import Farm
from streamcast.evaluation.scoring import Scorer
from streamcast.evaluation.workers import Workers
from streamcast.ingest.series import Series
from tests.support import farm

HOURS = 24 * (365 + 3)


def off_by(noise_kw, seed=0):
    """A year and three days of hourly forecasts of a steady 4000 kW."""
    settings = ForecastSettings(capacity_kw=8200, step="1h", horizon="2h")
    scorer = Scorer("farm", settings, range(farm.START, farm.START + 3600 * HOURS, 3600), 0, "all")
    known = scorer.measurements
    known.values[:], known.persistence[:], known.is_sound[:] = 4000, 4000, True
    noise = np.random.default_rng(seed).normal(size=(HOURS, 2))
    return scorer.finish().with_means(4000 + noise_kw * noise)


def test_skipping_hard_forecasts_gains_nothing():
    honest = off_by(100)
    picky = honest.with_means(np.where(abs(honest.mean - 4000) > 100, np.nan, honest.mean))
    assert (picky.errors.nrmse < honest.errors.nrmse).all()
    common = on_common_samples({"honest": honest, "picky": picky})
    np.testing.assert_array_equal(common["honest"].errors.table, common["picky"].errors.table)


def test_known_errors_give_known_improvements_ranks_and_verdicts():
    backtests = {"middle": off_by(100), "best": off_by(50, 1), "worst": off_by(400, 2)}
    comparison = Comparison([FileComparison("farm", backtests, {})], "months", uses_future=False)
    summary = summarise_comparison(comparison)
    against = summary["files"][0]["first_against"]
    for model, percent in (("best", -100), ("worst", 75)):
        gains = list(against[model]["improvement_percent"].values())
        assert gains == pytest.approx([percent] * 3, rel=0.06)
    assert summary["ranks"]["block_count"] == 12  # Three days are not a month.
    assert summary["ranks"]["mean_ranks"] == {"best": 1, "middle": 2, "worst": 3}
    assert ["best", "worst"] in summary["ranks"]["nemenyi"]["better_than"]
    rows = [line.split() for line in comparison_text(summary).splitlines() if ", p =" in line]
    assert [(row[0], row[4]) for row in rows[:2]] == [("best", "worse,"), ("worst", "better,")]
    assert replace(comparison, blocks="files").ranks is None


def test_a_comparison_keeps_far_less_than_its_forecasts():
    settings = ForecastSettings(capacity_kw=8200, horizon="1d", window="2d")
    power, models = farm.power_kw(6), ["persistence", "new-reference"]
    farms = [Farm(Series(farm.START, farm.STEP, power), settings)]
    kept = pickle.dumps(run_comparison(farms, models, Workers()))
    assert len(kept) < len(models) * power.nbytes * settings.grid.leads / 4
