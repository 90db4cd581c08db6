"""The checks that every model passes, run through the engine as the daemon runs it."""

import io
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from streamcast.engine.events import Interval, WeatherRun
from streamcast.engine.forecast import Status
from streamcast.models.catalog import OWN_MODELS
from streamcast.models.published.recipe import RECIPES
from tests.support import farm
from tests.support.engines import as_intervals, as_messages, feed, new_engine, with_every_input

SMALL = {"step": "1h", "window": "2d", "horizon": "3h", "refit": "12h"}
CASES = {name: {"model": name} for name in (*OWN_MODELS, *RECIPES)} | {
    "online without memory": {"memory": "0s"},
    "online with a recipe": {"extra_members": ["wd-elm"]},
    "online on the reference backend": {"backend": "reference"},
}
EVENTS = list(with_every_input(farm.power_kw(3.5), farm.wind_ms(3.5)))
del EVENTS[70:72]
CUT = len(EVENTS) - 17

every_model = pytest.mark.parametrize("case", CASES)


def engine_for(case, **keys):
    return new_engine(**SMALL | CASES[case] | keys)


@cache
def undisturbed(case):
    messages = as_messages(engine_for(case), EVENTS)
    assert messages[-17]["status"] == "ok", "the checks must reach the trained model"
    return messages


def altered(event):
    if isinstance(event, WeatherRun):
        return replace(event, wind_ms=tuple(20 - speed for speed in event.wind_ms))
    value = farm.CAPACITY_KW - event.value
    return Interval(event.start, value, last=0, wind_ms=1, turbines=(value, 0, 0, 0))


@every_model
def test_later_data_changes_no_earlier_forecast(case):
    engine = engine_for(case)
    # Forecasts are read only after the later data, in case they share memory with the model.
    before = feed(engine, EVENTS[:CUT])
    after = as_messages(engine, map(altered, EVENTS[CUT:]))
    assert [f.message("site", engine.settings) for f in before] == undisturbed(case)[: len(before)]
    assert after[0] != undisturbed(case)[len(before)]


@every_model
def test_a_restored_model_continues_exactly(case):
    engine, messages = engine_for(case), []
    for first, last in ((0, 9), (9, CUT), (CUT, None)):
        messages += as_messages(engine, EVENTS[first:last])
        stored = io.BytesIO()
        np.savez(stored, allow_pickle=False, **engine.state())
        stored.seek(0)
        engine = engine_for(case)
        engine.restore(np.load(stored))
    assert messages == undisturbed(case)


@pytest.mark.parametrize("case", ["online", "rvfl"])
def test_another_seed_gives_other_forecasts(case):
    assert as_messages(engine_for(case, seed=1), EVENTS)[-1] != undisturbed(case)[-1]


@every_model
def test_flat_and_wild_data_give_bounded_ordered_forecasts(case):
    wild = np.random.default_rng(0).choice([-50, 0, np.nan, 4000, 9500], 8)
    values = np.r_[np.zeros(50), np.full(10, farm.CAPACITY_KW), wild]
    forecasts = feed(engine_for(case), as_intervals(values, step=3600))
    answered = [forecast for forecast in forecasts if forecast.status is not Status.STALE]
    assert len(answered) >= 60
    for forecast in answered:
        points = np.column_stack([forecast.mean, forecast.quantiles])
        assert ((points >= 0) & (points <= farm.CAPACITY_KW)).all()
        assert (np.diff(forecast.quantiles) >= 0).all()
        assert 0 <= forecast.ramps.rise <= 1
        assert 0 <= forecast.ramps.fall <= 1
