"""A feed that changes its meaning, and the true events that must not be taken for that."""

from dataclasses import replace
from math import nan

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from streamcast.engine.diagnosis import Diagnosis
from streamcast.engine.events import Interval
from streamcast.engine.forecast import Reason, Status
from streamcast.engine.restrictions import Restrictions
from streamcast.ingest.plausibility import is_plausible_power
from tests.support import farm
from tests.support.engines import answer, feed, new_engine, site_settings, sound_starts
from tests.support.farm import CAPACITY_KW, START, STEP
from tests.support.farm import STEPS_PER_DAY as DAY
from tests.support.feed import T0, Feed

HOUR = 6
ONSET, MENDED = 5 * DAY, 6 * DAY + 8 * HOUR
TRUE_KW = farm.power_kw(9)
"""A windy week."""

FAULTS = {
    "MW": (lambda kw: kw / 1000, 'unit = "MW"', 1),
    "percent": (lambda kw: kw / 82, 'unit = "%"', 1),
    "a tenth": (lambda kw: kw / 10, "factor of 10.", 1),
    "ten times": (lambda kw: kw * 10, "factor of 10.", 0),
    "W": (lambda kw: kw * 1000, 'unit = "W"', 0),
    "negative": (lambda kw: -kw, "flip_sign", 0),
    "a counter in MWh": (lambda kw: 4200 + np.cumsum(kw) / 6000, "counter", 2),
    "a counter in kWh": (lambda kw: 4.2e6 + np.cumsum(kw) / 6, "counter", 0),
    "a daily counter": (
        lambda kw: np.concatenate([np.cumsum(day) / 6 for day in np.array_split(kw, 2)]),
        "counter",
        4,
    ),
    "a register's limit": (lambda kw: 0 * kw + 6553.5, "register (65535)", 0.2),
    "a refused register's limit": (lambda kw: 0 * kw + 32767, "register (32767)", 0),
}
"""What is sent for the true power, words of the cause, and the hours that it takes to notice."""


def received(values_kw, step=STEP, wind_ms=None):
    """As the intake passes them on."""
    winds = np.full(len(values_kw), nan) if wind_ms is None else wind_ms
    return [
        Interval(START + row * step, kw, wind_ms=wind)
        if is_plausible_power(kw, CAPACITY_KW)
        else Interval(START + row * step, refused=kw, wind_ms=wind)
        for row, (kw, wind) in enumerate(zip(values_kw.tolist(), winds.tolist(), strict=True))
    ]


def spoilt(fault, first=ONSET, last=MENDED, true_kw=TRUE_KW):
    return np.r_[true_kw[:first], fault(true_kw[first:last]), true_kw[last:]]


def held(available_kw):
    if available_kw < CAPACITY_KW:
        return replace(Restrictions.none(1), available=np.array([available_kw / CAPACITY_KW]))
    return None


def judged(intervals, ceilings=CAPACITY_KW, **settings):
    """Each interval's reason, and the words after it."""
    diagnosis = Diagnosis(site_settings(**settings))
    pairs = zip(intervals, np.broadcast_to(ceilings, len(intervals)), strict=True)
    rows = [(diagnosis.judge(one, held(kw)).reason or "", diagnosis.suspicion) for one, kw in pairs]
    reasons, words = zip(*rows, strict=True)
    return np.array(reasons), words


def suspected(intervals, *ceilings, **settings):
    return judged(intervals, *ceilings, **settings)[0] == Reason.SUSPECT_FEED


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_noticed_named_and_cleared(name):
    fault, cause, hours = FAULTS[name]
    reasons, words = judged(received(spoilt(fault)))
    suspect = reasons == Reason.SUSPECT_FEED
    assert not suspect[:ONSET].any()
    assert suspect[ONSET + int(hours * HOUR) : MENDED].all()
    assert cause in words[MENDED - 1]
    assert len({*words} - {""}) <= 3, "each change of the words is a line in the log"
    assert not suspect[MENDED + HOUR :].any()
    assert words[-1] == ""


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_noticed_on_a_new_site(name):
    fault, cause, _ = FAULTS[name]
    reasons, words = judged(received(fault(TRUE_KW[: 2 * DAY])))
    hours = 36 if name == "a tenth" else 6
    assert (reasons[hours * HOUR :] == Reason.SUSPECT_FEED).all()
    assert cause in words[-1]


@pytest.mark.parametrize("name", ["MW", "a tenth", "negative", "a counter in MWh"])
@pytest.mark.parametrize("minutes", [1, 60])
def test_at_other_steps(name, minutes):
    if minutes == 1:
        smooth = np.interp(np.arange(len(TRUE_KW) * 10) / 10, np.arange(len(TRUE_KW)), TRUE_KW)
        true_kw = smooth * np.random.default_rng(0).normal(1, 0.03, len(smooth))
    else:
        true_kw = TRUE_KW.reshape(-1, HOUR).mean(axis=1)
    first, last = ONSET * 10 // minutes, MENDED * 10 // minutes
    fault = FAULTS[name][0]
    if "counter" in name:
        fault = lambda kw: 4200 + np.cumsum(kw) * minutes / 60_000  # noqa: E731
    sent = received(spoilt(fault, first, last, true_kw), 60 * minutes)
    suspect = suspected(sent, step=f"{minutes}min")
    assert not suspect[:first].any()
    assert suspect[first + max(10, 60 // minutes) : last].all()
    assert not suspect[last + max(4, 60 // minutes) :].any()


@pytest.mark.parametrize("steady_kw", [2700, 8100])
@pytest.mark.parametrize("name", ["MW", "percent"])
def test_another_unit_is_noticed_in_a_steady_wind(name, steady_kw):
    true_kw = np.random.default_rng(0).normal(steady_kw, 30, len(TRUE_KW))
    suspect = suspected(received(spoilt(FAULTS[name][0], true_kw=true_kw)))
    assert suspect[ONSET + HOUR : MENDED].all()
    assert not suspect[:ONSET].any()
    assert not suspect[MENDED:].any()


def test_a_scale_that_drops_within_an_interval():
    sent = received(spoilt(FAULTS["a tenth"][0]))
    sent[ONSET] = replace(sent[ONSET], value=0.55 * TRUE_KW[ONSET], last=TRUE_KW[ONSET] / 10)
    assert suspected(sent)[ONSET + HOUR : MENDED].all()


def test_a_negative_export_is_never_sound_even_through_calms():
    assert suspected(received(-farm.power_kw(60))).all()


def test_the_measured_wind_shows_a_factor_that_began_in_a_gap():
    sent = received(spoilt(FAULTS["a tenth"][0]), wind_ms=farm.wind_ms(9))
    del sent[ONSET - HOUR : ONSET]
    without_wind = [replace(one, wind_ms=nan) for one in sent]
    assert 0 < suspected(sent).argmax() < min(ONSET + 4 * HOUR, suspected(without_wind).argmax())


def test_a_drop_to_a_tenth_shows_in_a_light_wind():
    light_kw = TRUE_KW[ONSET:] / TRUE_KW[ONSET] * 800
    sent = np.r_[TRUE_KW[:ONSET], np.linspace(TRUE_KW[ONSET], 800, 12), light_kw[:DAY] / 10]
    assert 0 < suspected(received(sent)).argmax() <= ONSET + 12 + 2 * HOUR


def test_a_counter_that_starts_with_a_leap_shows_sooner():
    sent = np.r_[TRUE_KW[:ONSET], TRUE_KW[ONSET] + 1000 + 0.4 * np.arange(12)]
    assert suspected(received(sent))[ONSET + 4 :].all()


def test_a_counter_that_climbs_as_fast_as_wind_can():
    rises = np.random.default_rng(0).uniform(15, 30, 60)
    sent = received(np.r_[TRUE_KW[:DAY], TRUE_KW[:DAY], 4200 + np.cumsum(rises)], 60)
    assert suspected(sent, step="1min")[-15:].all()


def test_a_counter_that_rises_only_now_and_then():
    sent = received(np.r_[TRUE_KW[:DAY], 4200 + np.arange(180) // 20], 60)
    assert suspected(sent, step="1min")[DAY + 90 :].all()


MINUTES = np.arange(3 * 1440)
TRIAL_FEEDS = {
    "a daily wave": 4000 + 3000 * np.sin(2 * np.pi * MINUTES / 1440),
    "ramps": 1000 + 50.0 * np.abs(MINUTES % 200 - 100),
    "a low, steady output": np.random.default_rng(0).normal(500, 30, len(MINUTES)),
    "interpolated": np.interp(MINUTES / 10, np.arange(len(TRUE_KW)), TRUE_KW),
}


@pytest.mark.parametrize("minutes", [1, 10])
@pytest.mark.parametrize("name", TRIAL_FEEDS)
def test_what_is_sent_to_try_a_feed_is_no_fault(name, minutes):
    sent = received(TRIAL_FEEDS[name][::minutes], 60 * minutes)
    assert not suspected(sent, step=f"{minutes}min").any()


NOISE = np.random.default_rng(0).normal(size=MENDED - ONSET)
TRUE_EVENTS = {
    "a stop": lambda kw: 0 * kw,
    "a stop, on standby": lambda kw: -12 + NOISE,
    "a stop, with a meter's offset": lambda kw: np.abs(2 * NOISE),
    "a storm stop in steps": lambda kw: np.r_[8200, 8190, 820, 70, np.zeros(len(kw) - 4)],
    "a curtailment to a tenth": lambda kw: kw[0] / 10 * (1 + 0.01 * NOISE),
    "three turbines of four out": lambda kw: kw / 4,
    "overproduction": lambda kw: 8600 + 30 * NOISE,
}


@pytest.mark.parametrize("name", TRUE_EVENTS)
def test_a_true_event_is_no_fault(name):
    assert not suspected(received(spoilt(TRUE_EVENTS[name]))).any()


def test_a_farms_usual_draw_on_standby_shows_that_its_scale_is_right():
    sent = spoilt(FAULTS["a tenth"][0])
    sent[ONSET + 2 * HOUR] = -40
    suspect = suspected(received(sent))
    assert (suspect[ONSET + 2 * HOUR - 1], suspect[ONSET + 2 * HOUR]) == (True, False)


def test_a_true_half_year_is_not_suspected():
    assert suspected(received(np.nan_to_num(farm.power_kw(180)))).mean() < 0.001


def test_a_long_outage_is_no_fault():
    assert not suspected(received(np.r_[TRUE_KW, np.zeros(60 * DAY), TRUE_KW])).any()


def test_a_lone_spike_leaves_no_suspicion():
    suspect = suspected(received(spoilt(lambda kw: 1e5 + kw, last=ONSET + 1)))
    assert np.flatnonzero(suspect).tolist() == [ONSET]


def test_what_is_announced_is_no_fault():
    sent = received(spoilt(FAULTS["a tenth"][0]))
    during = [ONSET <= row < MENDED for row in range(len(sent))]
    assert not suspected(sent, np.where(during, CAPACITY_KW / 10, CAPACITY_KW)).any()
    flagged = [replace(one, curtailed=held) for one, held in zip(sent, during, strict=True)]
    assert not suspected(flagged).any()


@pytest.mark.parametrize(("factor", "is_believed"), [(10, True), (1000, False)])
def test_only_a_change_that_can_be_true_is_believed_in_the_end(factor, is_believed):
    sent = np.r_[TRUE_KW[:ONSET], np.tile(TRUE_KW[ONSET : 8 * DAY], 10) / factor]
    suspect = suspected(received(sent))
    assert suspect[ONSET + HOUR : ONSET + 13 * DAY].all()
    assert (suspect[ONSET + 15 * DAY :] != is_believed).all()


def test_a_large_standby_draw_is_learned():
    calm = -250 + NOISE[: 6 * HOUR]
    suspect = suspected(received(np.r_[TRUE_KW[:DAY], calm, TRUE_KW[:DAY], calm]))
    assert suspect[DAY]
    assert not suspect[DAY + len(calm) :].any()


@pytest.mark.parametrize("noise", ["shuffled", "added", "biased"])
def test_a_noisy_anemometer_reports_no_outage(noise):
    rng, power_kw, wind_ms = np.random.default_rng(0), farm.power_kw(90), farm.wind_ms(90)
    noisy_ms = {
        "shuffled": rng.permutation(wind_ms),
        "added": np.abs(wind_ms + rng.normal(0, 4, len(wind_ms))),
        "biased": wind_ms + 4.5,
    }[noise]
    noisy_ms[:DAY] = wind_ms[:DAY]
    reasons, _ = judged(received(np.nan_to_num(power_kw), wind_ms=noisy_ms))
    assert set(reasons[wind_ms < 4]) == {""}


@pytest.mark.parametrize(("factor", "words"), [(1 / 3, "a third"), (2, "twice")])
def test_the_measured_wind_contradicts_a_third_or_double(factor, words):
    true_kw, first, last = np.nan_to_num(farm.power_kw(45)), 36 * DAY, 39 * DAY
    sent = spoilt(lambda kw: factor * kw, first, last, true_kw)
    reasons, said = judged(received(sent, wind_ms=farm.wind_ms(45)))
    suspect = reasons == Reason.SUSPECT_FEED
    assert suspect[first + DAY // 2 : last].mean() > 0.9
    assert not suspect[:first].any()
    assert not suspect[last + DAY // 2 :].any()
    assert any(words in each for each in said)


def test_a_region_that_drifts_slowly_is_no_fault():
    """It may sink smoothly to a tenth, or creep up for hours, as no small farm does."""
    region_kw = gaussian_filter1d(np.nan_to_num(farm.power_kw(56)), 3 * HOUR).clip(200)
    region_kw *= np.random.default_rng(0).normal(1, 0.002, len(region_kw))
    assert suspected(received(region_kw))[14 * DAY :].mean() < 0.002


def test_a_calm_that_the_runs_foresaw_is_no_wrong_scale():
    sent = received(spoilt(lambda kw: kw / 30))
    assert suspected(sent)[ONSET:MENDED].any()
    diagnosis = Diagnosis(site_settings())
    verdicts = [diagnosis.judge(one, expected=max(one.value, 0) / CAPACITY_KW) for one in sent]
    assert np.mean([bool(each.reason) for each in verdicts[ONSET:MENDED]]) < 0.2


@pytest.mark.parametrize(("again_kw", "is_suspect"), [(6000, False), (6001, True)])
def test_a_farm_may_come_back_to_a_limit_of_its_own(again_kw, is_suspect):
    first, second = np.full(5 * HOUR, 6000), np.full(12 * HOUR, again_kw)
    suspect = suspected(received(np.r_[TRUE_KW[:DAY], first, TRUE_KW[:DAY], second]))
    assert suspect[-len(second) :].any() == is_suspect


def test_a_feed_that_freezes_at_such_a_limit_is_suspect_after_a_day():
    first, second = np.full(5 * HOUR, 6000), np.full(DAY + HOUR, 6000)
    assert suspected(received(np.r_[TRUE_KW[:DAY], first, TRUE_KW[:DAY], second]))[-HOUR:].all()


def test_a_sound_anemometer_reports_an_outage():
    wind_ms = farm.wind_ms(9)
    reasons, _ = judged(received(spoilt(lambda kw: 0 * kw), wind_ms=wind_ms))
    windy = wind_ms[ONSET:MENDED] > 8
    assert (reasons[ONSET:MENDED][windy] == Reason.OUTAGE).mean() > 0.9


def test_the_engine_does_not_learn_from_a_fault_even_before_it_was_noticed():
    engine = new_engine(model="persistence")
    sent = received(spoilt(FAULTS["MW"][0]))
    feed(engine, sent[: ONSET + HOUR])
    forecasts = feed(engine, sent[ONSET + HOUR : MENDED])
    assert {(f.status, *f.reasons) for f in forecasts} == {("degraded", "suspect_feed", "no_feed")}
    assert min(forecast.mean.min() for forecast in forecasts) > 0.2 * CAPACITY_KW
    assert not sound_starts(forecasts)
    assert "1000" in engine.snapshot().suspicion
    assert not engine.observations.history.measured[ONSET - MENDED :].any()
    assert engine.observations.history.measured[ONSET - MENDED - DAY : ONSET - MENDED].all()


@pytest.mark.parametrize("name", FAULTS)
def test_a_restored_diagnosis_goes_on_alike(name):
    sent = received(spoilt(FAULTS[name][0]), wind_ms=farm.wind_ms(9))
    kept, restored = Diagnosis(site_settings()), Diagnosis(site_settings())
    for row, interval in enumerate(sent):
        if ONSET <= row < ONSET + 12 or row % 100 == 0 or row == MENDED:
            state, restored = restored.state(), Diagnosis(site_settings())
            restored.restore(state)
        assert restored.judge(interval) == kept.judge(interval)


@pytest.mark.parametrize("quantity", ["power", "wind_speed"])
def test_any_values_are_judged_and_leave_no_lasting_suspicion(quantity):
    rng = np.random.default_rng(0)
    wild = [0, 5e-324, 1e-300, 1e-6, 2.7, 6553.5, 8200, 1e9, 1e300, np.inf, nan]
    sent = np.repeat(rng.choice(wild, 800) * rng.choice([-1, 1, 1], 800), rng.integers(1, 5, 800))
    wind_ms = np.r_[rng.choice([0, 7, 75, nan], len(sent)), farm.wind_ms(9)]
    reasons, words = judged(received(np.r_[sent, TRUE_KW], wind_ms=wind_ms), quantity=quantity)
    assert all(map(bool, np.array(words)[reasons == Reason.SUSPECT_FEED]))
    assert set(reasons[-4 * DAY :]) == {""}


@pytest.mark.parametrize("name", ["negative", "W", "a register's limit", "a counter in kWh"])
def test_readings_that_the_intake_refuses_are_explained(name):
    fault, cause, _ = FAULTS[name]
    intake, engine = Feed(step="10min", period="10min"), new_engine(model="persistence")
    for row, kw in enumerate(spoilt(fault, first=DAY)[: DAY + 4 * HOUR].tolist()):
        intake.power(T0 + row * STEP, kw)
    forecasts = feed(engine, intake.events)
    assert len(forecasts) > DAY + 3 * HOUR
    assert all(Reason.SUSPECT_FEED in forecast.reasons for forecast in forecasts[DAY + 1 :])
    assert Status.OK not in {forecast.status for forecast in forecasts[DAY:]}
    assert cause in engine.snapshot().suspicion


@pytest.mark.parametrize("name", ["MW", "a counter in MWh", "a register's limit"])
def test_a_mended_fault_leaves_a_gap_and_no_wrong_values(name):
    engine, sent = new_engine(model="persistence"), received(spoilt(FAULTS[name][0]))
    for interval in sent[: MENDED + HOUR]:
        answer(engine, interval)
    window_kw = engine.observations.history.values[-MENDED - HOUR :] * CAPACITY_KW
    known = ~np.isnan(window_kw)
    assert known[ONSET - DAY : ONSET - 1].all()
    assert known[-1]
    assert window_kw[known] == pytest.approx(TRUE_KW[: MENDED + HOUR][known])
