"""What is wrong, in the words of the page."""

import time
from dataclasses import replace

import pytest

from streamcast.engine.forecast import Forecast, Reason
from streamcast.ingest.settings import WeatherSettings
from streamcast.ingest.weather.open_meteo.fetcher import FetcherHealth
from streamcast.times import DAY
from streamcast.web.link_health import BrokerFault, LinkHealth
from streamcast.web.page.overview import page
from streamcast.web.problems import Severity, site_problems
from tests.support.snapshots import (
    busy_site,
    daemon_with,
    portfolio_without,
    site_after,
    trained_site,
)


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
    assert text in page(daemon_with(site_after(3), **fault), {})
    assert text not in page(daemon_with(site_after(3)), {})


def test_every_reason_has_words_of_its_own():
    forecasts = (Forecast.stale(0, reason) for reason in Reason)
    titles = {site_problems(trained_site(forecast=f), "event", 0)[0].title for f in forecasts}
    assert len(titles) == len(Reason)


def test_a_sites_problems_give_their_causes():
    busy, now = busy_site(), time.time()
    gap = {"missed": [{"start": "2014-01-06T18:30:00Z", "end": "2014-01-07T18:30:00Z"}]}
    old = replace(busy.engine.weather[0], issued_at=busy.engine.end - 2 * DAY, problem="all zeros")
    silent = replace(busy.engine.providers[0], issued_at=old.issued_at)
    day_ahead = replace(busy.schedules[1], message=busy.schedules[1].message | gap)
    troubled = busy_site(
        forecast=replace(busy.forecast, reasons=(Reason.SUSPECT_FEED,)),
        engine=replace(busy.engine, suspicion="Set `unit`.", weather=(old,), providers=(silent,)),
        fetcher=FetcherHealth(problem="Open-Meteo refuses the key; check it"),
        feed_problems={"Too many turbines": "mend the topic"},
        schedules=(day_ahead,),
        last_rejections={"bad_outages": (now, "it has no end"), "future": (now - DAY, "long ago")},
    )
    html = page(daemon_with(troubled), {}) + page(daemon_with(portfolio_without("south")), {})
    for text in (
        "Set <code>unit</code>.",
        "No new run has come from icon",
        "Nothing was fixed for 7 Jan, 00:00 to 8 Jan, 00:00 IST",
        "It has no end. It needs to be sent again",
        "The weather from icon is not used.</b> All zeros.",
        "No new run has come from acme",
        "Open-Meteo refuses the key; check it.",
        "Too many turbines.</b> Mend the topic.",
        "Storm warning for 7 Jan, 01:30 to 07:30 IST",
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
        html = page(daemon_with(busy_site(**changes)), {})
        assert ("No run has come on wether/busy" in html) == is_told


def test_no_feed_is_a_fault_only_at_a_site_that_has_inputs():
    fed = trained_site(forecast=replace(trained_site().forecast, reasons=(Reason.NO_FEED,)))
    metered = replace(fed, settings=fed.settings.model_copy(update={"inputs": ()}))
    worst = [site_problems(site, "event", 0)[0].severity for site in (fed, metered)]
    assert worst == [Severity.FAULT, Severity.NOTICE]
