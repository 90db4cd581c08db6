import re
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from streamcast.charts.markup import percent
from streamcast.engine.forecast import Forecast, Reason
from streamcast.ingest.weather.settings import WeatherSettings
from streamcast.settings.metrics import MetricsSettings
from streamcast.times import DAY, HOUR
from streamcast.web import http, page
from streamcast.web.link_health import BrokerFault, LinkHealth
from streamcast.web.page.schedules import block_means
from streamcast.web.problems import site_problems
from streamcast.web.snapshot import RebuildProgress
from tests.support.browser import DESKTOP, PATIENCE_MS, PHONE, Visit, chromium
from tests.support.snapshots import (
    archive_with,
    busy_history,
    busy_site,
    daemon_with,
    portfolio_without,
    renamed,
    site_after,
    trained_site,
)

AWKWARD_ID = '<img src=x onerror=alert(1)> & "Å"?'

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def url(server):
    return f"http://127.0.0.1:{server.port}/"


@pytest.mark.parametrize("viewport", [PHONE, DESKTOP], ids=["phone", "desktop"])
def test_every_kind_of_site_reads_well_and_loads_nothing_else(browser, viewport):
    snapshot = daemon_with(
        busy_site(id=AWKWARD_ID, rebuild=RebuildProgress(0.4, "history was imported")),
        replace(site_after(0), id="new" * 33),
        replace(site_after(20, silent_steps=9), id="silent"),
        replace(site_after(1, quantity="wind_speed"), id="mast"),
    )
    with closing(http.serve("127.0.0.1", 0, lambda: snapshot)) as server:
        visit = Visit(browser, url(server), viewport, "dark")
        cards = visit.page.locator("section:not(.fleet)")
        assert cards.locator("h2").all_inner_texts() == [site.id for site in snapshot.sites]
        assert cards.locator(".badge").all_inner_texts()[1:] == ["stale", "stale", "warming up"]
        assert visit.page.locator(".fleet tbody a").first.inner_text() == "silent"
        busy = cards.first
        assert busy.locator("h3").all_inner_texts() == [
            "Announced outages and limits",
            "Schedule intraday",
            "Schedule day-ahead",
            "Weather",
            "Accuracy, past week",
        ]
        for mark in ("band.lost", "band.within-2", "filed", "series-1", "persistence"):
            assert busy.locator(f"path.{mark}").first.bounding_box()["width"] > 50
        assert busy.locator("progress").evaluate("bar => bar.position") == 0.4
        assert not visit.scrolls_sideways()
        assert visit.overlapping_labels() == []
        assert (visit.requested, visit.errors) == ({url(server)}, [])
        visit.page.close()


def test_values_are_read_off_in_the_sites_zone_and_data_downloads(browser, tmp_path):
    site, forecasts = renamed(busy_site(), AWKWARD_ID), busy_history()[2]
    archive = archive_with(tmp_path, site)
    with closing(http.serve("127.0.0.1", 0, lambda: daemon_with(site), archive)) as server:
        visit = Visit(browser, url(server))
        readout = visit.page.locator("#readout")
        visit.page.get_by_role("link", name="4 h", exact=True).click()
        visit.page.wait_for_url("**lead=4h")
        box = visit.page.locator(".tall > svg").bounding_box()
        # The chart has a day of past and two days ahead, and the newest interval ends at 00:00 UTC.
        visit.page.mouse.move(box["x"] + box["width"] / 3, box["y"] + 50)
        expect(readout).to_contain_text("6 Jan, 04:30 to 05:30 IST")
        expect(readout).to_contain_text(f"measured{site.engine.recent[-1] / 1000:.2f} MW")
        expect(readout).to_contain_text(f"4 h earlier{forecasts[-5].mean[3] / 1000:.2f} MW")
        expect(readout).not_to_contain_text("forecast")
        visit.page.locator(".tall").press("ArrowRight")
        expect(readout).to_contain_text(f"forecast{site.forecast.mean[0] / 1000:.2f} MW")

        for link, lines in (("Measured, all", 120), ("Schedule day-ahead, newest", 24)):
            with visit.page.expect_download() as download:
                visit.page.get_by_role("link", name=link).click()
            assert len(download.value.path().read_text().splitlines()) == 1 + lines
        assert visit.errors == []
        visit.page.close()


def test_a_refresh_keeps_what_the_viewer_opened_and_passes_the_token(browser):
    sites, settings = [busy_site()], MetricsSettings(token="secret")
    arguments = (lambda: daemon_with(*sites), None, lambda: settings)
    with closing(http.serve("127.0.0.1", 0, *arguments)) as server:
        visit = Visit(browser, url(server).replace("//", "//anyone:secret@"))
        visit.page.get_by_text("The 24 newest blocks").click()
        sites[0] = busy_site(clock_problem="it is 5 minutes behind")
        expect(visit.page.locator(".problems").last).to_contain_text("It is 5 minutes behind.")
        expect(visit.page.locator("details[open] tbody tr")).to_have_count(24)
        visit.page.close()


def test_it_refreshes_itself_and_says_when_the_daemon_is_gone(browser):
    with closing(http.serve("127.0.0.1", 0, lambda: daemon_with(site_after(3)))) as first:
        visit = Visit(browser, url(first))
        banner = visit.page.locator("#gone")
        expect(banner).to_be_hidden()
    expect(banner).to_be_visible()
    expect(banner).to_contain_text("out of date")
    with closing(http.serve("127.0.0.1", first.port, lambda: daemon_with(trained_site()))):
        expect(visit.page.locator(".badge")).to_have_text("ok")
        expect(banner).to_be_hidden()
        visit.page.close()


def test_a_fleet_of_2000_has_its_troubled_sites_first_and_any_site_within_reach(browser):
    sites = [trained_site(id=f"farm {number}") for number in range(1998)]
    sites.append(trained_site(id="slow clock", clock_problem="it is 5 minutes behind"))
    snapshot = daemon_with(*sites, replace(site_after(20, silent_steps=9), id=AWKWARD_ID))
    with closing(http.serve("127.0.0.1", 0, lambda: snapshot)) as server:
        visit = Visit(browser, url(server), PHONE)
        names = visit.page.locator("tbody a")
        assert names.all_inner_texts()[:3] == [AWKWARD_ID, "slow clock", "farm 0"]
        assert not visit.scrolls_sideways()
        visit.page.get_by_role("link", name="Next").click()
        expect(names.first).to_have_text("farm 98")
        visit.page.get_by_role("searchbox").fill("FARM 1997")
        visit.page.keyboard.press("Enter")
        expect(names).to_have_text(["farm 1997"])
        visit.page.get_by_role("link", name="2 to look at").click()
        expect(names).to_have_text([AWKWARD_ID, "slow clock"])
        names.first.click()
        expect(visit.page.locator("h2")).to_have_text(AWKWARD_ID)
        visit.page.close()


@pytest.mark.parametrize(
    ("fault", "text"),
    [
        ({"connected": False}, "Not connected"),
        ({"subscribed": False}, "not subscribed"),
        ({"store_writable": False}, "cannot be written"),
        ({"stuck_loops": ("intake",)}, "no progress: intake"),
        ({"reload_problem": "sites[0].step: too long"}, "sites[0].step: too long."),
        ({"link": LinkHealth({BrokerFault.PUBLISH_REFUSED: "allow <a>"})}, "Allow &lt;a&gt;."),
    ],
)
def test_the_daemons_faults_are_shown(fault, text):
    assert text in page.render(daemon_with(site_after(3), **fault))
    assert text not in page.render(daemon_with(site_after(3)))


def test_every_reason_has_words_of_its_own():
    forecasts = (Forecast.stale(0, reason) for reason in Reason)
    titles = {site_problems(trained_site(forecast=f), "event", 0)[0].title for f in forecasts}
    assert len(titles) == len(Reason)


def test_a_sites_problems_give_their_causes():
    busy, now = busy_site(), time.time()
    gap = {"missed": [{"start": "2014-01-06T18:30:00Z", "end": "2014-01-07T18:30:00Z"}]}
    old = replace(busy.engine.weather[0], issued_at=busy.engine.end - 2 * DAY)
    day_ahead = replace(busy.schedules[1], message=busy.schedules[1].message | gap)
    troubled = busy_site(
        forecast=replace(busy.forecast, reasons=(Reason.SUSPECT_FEED,)),
        engine=replace(busy.engine, suspicion="Set `unit`.", weather=(old,)),
        schedules=(day_ahead,),
        last_rejections={"bad_outages": (now, "it has no end"), "future": (now - DAY, "long ago")},
    )
    html = page.render(daemon_with(troubled, portfolio_without("south")))
    for text in (
        "Set <code>unit</code>.",
        "No new run has come from icon",
        "Nothing was fixed for 7 Jan, 00:00 IST to 8 Jan, 00:00 IST",
        "It has no end. It needs to be sent again",
        "No forecast came from south.",
    ):
        assert text in html
    assert "Long ago" not in html


def test_weather_that_is_set_up_and_has_never_come_is_a_problem():
    busy = busy_site()
    waiting = busy.settings.model_copy(update={"weather": WeatherSettings(topic="wether/busy")})
    without_runs = replace(busy.engine, weather=())
    for changes, is_told in (
        ({"settings": waiting, "engine": without_runs}, True),
        ({"settings": waiting}, False),
        ({"engine": without_runs}, False),
    ):
        html = page.render(daemon_with(busy_site(**changes)))
        assert ("No run has come on wether/busy" in html) == is_told


def test_a_forecast_ahead_of_the_measurements_is_drawn_whole_and_in_its_place():
    def drawn(site):
        chart = page.render(daemon_with(site)).partition("</figure>")[0]
        return re.findall(r'<path[^>]*class="[^"]*(?:lost|model)[^>]*>', chart)

    view = busy_site().engine
    behind = replace(view, end=view.end - 20 * HOUR)
    lost, *_ = marks = drawn(busy_site(engine=behind))
    assert marks[:2] == drawn(busy_site())[:2]
    assert "lost" in lost


def test_a_block_is_measured_only_in_whole():
    recent, starts = np.array([np.nan, 10, 20, 40]), np.array([-5.0, 5, 15, 30, 35])
    means = block_means(recent, 40, 10, starts, starts + 10)
    np.testing.assert_array_equal(means, [np.nan, np.nan, 15, 40, np.nan])


def test_made_up_inputs_are_announced_and_give_no_accuracy():
    figures = (
        "<dt>Skill",
        "Accuracy",
        "Cost for",
        "RMSE",
        percent(busy_site().engine.rolling.mean_skill),
    )
    real, made_up = (
        page.render(daemon_with(busy_site(made_up=text), site_after(0)))
        for text in ("", "The wind is invented.")
    )
    assert [(figure in real, figure in made_up) for figure in figures] == [(True, False)] * 5
    assert "The wind is invented." in made_up
    assert "Made-up inputs" in made_up


def test_an_unknown_site_is_named_as_text():
    assert "no site &#x27;&lt;b&gt;&#x27;" in page.render(daemon_with(site_after(3)), "<b>")
