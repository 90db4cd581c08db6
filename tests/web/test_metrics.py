import math
import subprocess
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from streamcast.engine.settings import ForecastSettings
from streamcast.times import HOUR, format_time
from streamcast.web.metrics import DESCRIPTIONS, PREFIX, exposition
from streamcast.web.metrics_site import chosen_leads
from streamcast.web.snapshot import RebuildProgress
from tests.support import farm
from tests.support.snapshots import (
    busy_site,
    daemon_with,
    portfolio_without,
    site_after,
    trained_site,
)
from tests.support.tools import require

AWKWARD_ID = 'Nørre "Å" \\ {x="1"}'


def scrape(*sites, detail="full", **changes):
    families = text_string_to_metric_families(exposition(daemon_with(*sites, **changes), detail))
    return [sample for family in families for sample in family.samples]


def values(samples, name, **labels):
    return [
        sample.value
        for sample in samples
        if sample.name == PREFIX + name and labels.items() <= sample.labels.items()
    ]


def every_kind_of_site():
    trained = trained_site()
    return (
        replace(trained, id=AWKWARD_ID, engine=replace(trained.engine, failures={"emd": 2})),
        replace(site_after(0), id="new"),
        replace(site_after(20, silent_steps=9), id="stale"),
        replace(site_after(30, quantity="wind_speed"), id="mast"),
        busy_site(rebuild=RebuildProgress(0.25)),
        portfolio_without("south"),
    )


@pytest.mark.parametrize("detail", ["full", "summary"])
def test_promtool_finds_nothing_to_object_to(detail):
    text = exposition(daemon_with(*every_kind_of_site()), detail)
    command = [require("promtool"), "check", "metrics"]
    checked = subprocess.run(command, input=text, capture_output=True, encoding="utf-8")
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


def test_every_described_metric_is_exported_once_with_a_finite_value():
    samples = scrape(*every_kind_of_site())
    ours = {sample.name for sample in samples if not sample.name.startswith("process_")}
    assert ours == {PREFIX + name for name in DESCRIPTIONS}
    assert len({(sample.name, *sample.labels.items()) for sample in samples}) == len(samples)
    assert all(math.isfinite(sample.value) for sample in samples)
    assert values(samples, "member_failures_total", site=AWKWARD_ID, member="emd") == [2]


@pytest.mark.parametrize("name", ["nmae", "nrmse", "bias", "skill", "coverage", "ramp_brier_skill"])
def test_accuracy_gauges_are_absent_until_something_is_scored(name):
    assert values(scrape(site_after(1)), f"{name}_ratio") == []
    assert values(scrape(trained_site()), f"{name}_ratio")


def test_a_lead_appears_with_its_own_first_outcome():
    samples = scrape(site_after(4))
    assert values(samples, "bias_ratio", lead="30min")
    assert not values(samples, "bias_ratio", lead="1h")
    assert values(samples, "scored_forecasts_total", lead="1h") == [0]


def test_the_past_forecast_is_the_one_that_was_made_for_the_measured_interval():
    an_hour_ago, now = scrape(site_after(30)), scrape(site_after(36))
    assert values(now, "measured_power_watts") == pytest.approx([1000 * farm.power_kw(1)[35]])
    assert values(now, "past_forecast_power_watts", lead="1h") == pytest.approx(
        values(an_hour_ago, "forecast_power_watts", lead="1h")
    )


def test_the_sums_of_persistence_match_the_data():
    samples = scrape(site_after(farm.STEPS_PER_DAY))
    shares = farm.power_kw(1) / farm.CAPACITY_KW
    errors = shares[6:] - shares[:-6]
    chosen = {"lead": "1h", "forecaster": "persistence"}
    assert values(samples, "scored_forecasts_total", lead="1h") == [len(errors)]
    for name, expected in {
        "absolute_error_total": abs(errors).sum(),
        "squared_error_total": (errors**2).sum(),
        "nmae_ratio": abs(errors).mean(),
        "nrmse_ratio": (errors**2).mean() ** 0.5,
    }.items():
        assert values(samples, name, **chosen) == pytest.approx([expected], rel=1e-3)


@pytest.mark.parametrize("site", [(0, 0), (20, 9)], ids=["new", "silent"])
def test_a_site_without_data_is_stale_and_shows_no_power(site):
    samples = scrape(site_after(*site))
    assert values(samples, "status", status="stale") == [1]
    assert sum(values(samples, "status")) == 1
    assert values(samples, "forecast_power_watts") + values(samples, "measured_power_watts") == []


def test_lines_are_as_prometheus_client_would_write_them():
    text = exposition(daemon_with(*every_kind_of_site()))
    collector = SimpleNamespace(collect=lambda: text_string_to_metric_families(text))
    assert generate_latest(collector).decode() == text


def test_weather_ages_by_the_daemons_clock():
    assert values(scrape(busy_site()), "weather_age_seconds", source="icon") == [3 * HOUR]
    [age] = values(scrape(busy_site(), clock="wall"), "weather_age_seconds", source="icon")
    assert age == pytest.approx(time.time() - busy_site().engine.end + 3 * HOUR, abs=60)
    oldest = scrape(busy_site(), detail="summary")
    assert values(oldest, "weather_age_seconds") == [7 * HOUR]


def test_a_missed_gate_is_flagged_until_its_blocks_have_ended():
    site = busy_site()
    for hours, expected in ((1, [1]), (0, [0])):
        missed = [{"start": format_time(0), "end": format_time(site.engine.end + hours * HOUR)}]
        schedule = replace(site.schedules[0], message={"missed": missed})
        assert values(scrape(busy_site(schedules=(schedule,))), "schedule_gate_missed") == expected


def test_a_summary_of_2000_sites_fits_in_3_megabytes():
    sites = [trained_site(id=f"wind-farm-{number:04}") for number in range(100)]
    assert 20 * len(exposition(daemon_with(*sites), "summary")) < 3e6


def test_a_summary_gives_the_alerts_the_figures_that_the_full_detail_does():
    def figures(detail):
        samples = scrape(trained_site(rejected={"malformed": 3, "future": 4}), detail=detail)
        scored, coverage = (
            values(samples, "scored_forecasts_total"),
            values(samples, "coverage_ratio", band="0.8"),
        )
        return [
            sum(values(samples, "squared_error_total", forecaster="model")) / sum(scored),
            sum(values(samples, "squared_error_total", forecaster="persistence")) / sum(scored),
            sum(coverage) / len(coverage),
            sum(values(samples, "rejected_messages_total")),
            *values(samples, "forecast_power_watts", lead="1h"),
        ]

    assert figures("summary") == pytest.approx(figures("full"), rel=1e-3)


@pytest.mark.parametrize(
    ("step", "horizon", "leads"),
    [
        ("10min", "4h", {"10min": 0, "30min": 2, "1h": 5, "2h": 11, "4h": 23}),
        ("1h", "48h", {"1h": 0, "2h": 1, "4h": 3, "12h": 11, "1d": 23, "2d": 47}),
        (
            "1h",
            "15d",
            {
                "1h": 0,
                "2h": 1,
                "4h": 3,
                "12h": 11,
                "1d": 23,
                "2d": 47,
                "3d": 71,
                "7d": 167,
                "15d": 359,
            },
        ),
        (
            "30min",
            "3d",
            {"30min": 0, "1h": 1, "2h": 3, "4h": 7, "12h": 23, "1d": 47, "2d": 95, "3d": 119},
        ),
        ("45min", "90min", {"45min": 0, "90min": 1}),
        ("5min", "5min", {"5min": 0}),
    ],
)
def test_chosen_leads(step, horizon, leads):
    assert chosen_leads(ForecastSettings(capacity_kw=1, step=step, horizon=horizon)) == leads
