import logging
import threading
from collections import Counter
from urllib.parse import urlencode, urlsplit

import numpy as np
import pytest
from pydantic import ValidationError

from streamcast.ingest.readings import Document
from streamcast.ingest.settings import OpenMeteoSettings
from streamcast.ingest.weather.open_meteo import service
from streamcast.ingest.weather.open_meteo.fetcher import Fetcher, PollSchedule
from streamcast.ingest.weather.open_meteo.service import (
    NoDataError,
    Query,
    RequestRefusedError,
    ServiceError,
    fetch,
)
from streamcast.times import DAY, HOUR, MINUTE
from tests.support.feed import Feed, site
from tests.support.open_meteo import OpenMeteo, wind_ms
from tests.support.waiting import wait_for

KEY = "s3cr3t/+key"
POSITION = {"latitude": 48.45, "longitude": 5.59}


def query(server, model="ecmwf_ifs", **keys):
    return Query(OpenMeteoSettings(**server.table(**keys)), model)


def test_the_first_model_is_fetched_around_the_farm_too(server):
    found = fetch(query(server))
    assert list(found) == [f"ecmwf_ifs{at}" for at in ("", "/north", "/east", "/south", "/west")]
    assert server.queries[0]["latitude"] == "48.4500,48.7198,48.4500,48.1802,48.4500"
    assert server.queries[0]["longitude"] == "5.5900,5.5900,5.9967,5.5900,5.1833"
    assert len(server.queries[0]["hourly"].split(",")) <= 10  # or a place counts as several calls
    first = {name: values[0] for name, values in found["ecmwf_ifs"].values.items()}
    at_hub, at_surface = (wind_ms(server.today, height) for height in (100, 10))
    assert list(first.values()) == [at_hub, 250, at_surface, at_surface, 11.5, 985]


def test_a_model_without_100_m_gives_its_nearest_height(server):
    ((source, points),) = fetch(query(server, "icon_global")).items()
    assert (source, points.values["wind_ms"][0]) == ("icon_global", wind_ms(server.today, 120))


@pytest.mark.parametrize(
    ("keys", "live", "past"),
    [
        ({}, "api.open-meteo.com", "single-runs-api.open-meteo.com"),
        (
            {"api_key": KEY},
            "customer-api.open-meteo.com",
            "customer-single-runs-api.open-meteo.com",
        ),
        (
            {"url": "https://customer-api.open-meteo.com/v1/forecast?apikey=k"},
            "customer-api.open-meteo.com",
            "customer-single-runs-api.open-meteo.com",
        ),
        ({"url": "http://127.0.0.1:1/v1/forecast"}, "127.0.0.1:1", "127.0.0.1:1"),
        ({"url": "http://127.0.0.1:1", "archive_url": "http://[::1]:2"}, "127.0.0.1:1", "[::1]:2"),
    ],
)
def test_which_server_would_be_asked(keys, live, past):
    settings = OpenMeteoSettings(**POSITION, **keys)
    urls = [Query(settings, "ecmwf_ifs", run_start=start).url for start in (None, 0)]
    assert [urlsplit(url).netloc for url in urls] == [live, past]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"latitude": 91}, "less than or equal to 90"),
        ({"url": f"file:///{KEY}"}, "web address"),
        ({"url": "http://host:port/"}, "web address"),
        ({"every": "1min"}, "from 10min"),
        ({"models": ["a", "a"]}, "twice"),
        ({"models": [f"m{n}" for n in range(21)]}, "at most 20"),
    ],
)
def test_bad_settings_are_refused(keys, cause):
    with pytest.raises(ValidationError, match=cause) as error:
        OpenMeteoSettings(**POSITION | keys)
    assert KEY not in str(error.value)


@pytest.mark.parametrize(
    ("answer", "cause", "is_refusal", "wait_seconds"),
    [
        ((503, "<html>down</html>"), "answered 503", False, 0),
        ((429, {"error": True, "reason": "Hourly API request limit exceeded"}), "429", False, HOUR),
        ((429, "", {"Retry-After": "90"}), "calls_per_day", False, 90),
        ((400, {"error": True, "reason": f"The API key {KEY} is invalid"}), "api_key", True, 0),
        ((404, "no /v1/forecast?apikey=s3cr3t%2F%2Bkey"), "404", True, 0),
        ((302, "", {"Location": "/elsewhere"}), "302", True, 0),
        ((200, '{"hourly":{"time":[Unexpected error'), "Unexpected error", False, 0),
        ((200, [1]), "not Open-Meteo's", False, 0),
        ((200, {"utc_offset_seconds": "x" * 25 + KEY + "x" * 60}), "no usable run", False, 0),
        ((200, " " * 9_000_000), "sent over", False, 0),
    ],
    ids=range(10),
)
def test_a_failure_names_its_cause_and_never_the_key(
    server, answer, cause, is_refusal, wait_seconds
):
    server.fault = lambda _: answer
    with pytest.raises(ServiceError, match=cause) as error:
        fetch(query(server, api_key=KEY))
    assert [asked["apikey"] for asked in server.queries] == [KEY]
    assert "s3cr" not in str(error.value)
    assert isinstance(error.value, RequestRefusedError) == is_refusal
    assert error.value.wait_seconds == wait_seconds


@pytest.mark.parametrize("keys", [{}, {"api_key": KEY}])
@pytest.mark.parametrize(
    ("status", "reason", "kind", "advice"),
    [
        (404, "Cannot GET", RequestRefusedError, "Check models and url"),
        (400, "The requested model run is not available:", NoDataError, "not available"),
    ],
)
def test_an_echo_of_the_request_is_not_taken_for_the_cause(
    server, keys, status, reason, kind, advice
):
    server.fault = lambda asked: (
        status,
        f"{reason} /v1?{urlencode({key: asked[key] for key in ('run', 'apikey') if key in asked})}",
    )
    with pytest.raises(ServiceError, match=advice) as error:
        fetch(Query(OpenMeteoSettings(**server.table(**keys)), "ecmwf_ifs", run_start=0))
    assert type(error.value) is kind


def test_a_server_that_is_gone_or_hangs(server, monkeypatch):
    with OpenMeteo() as gone:
        pass
    with pytest.raises(ServiceError, match=r"did not answer.*refused"):
        fetch(query(gone))
    monkeypatch.setattr(service, "TIMEOUT_SECONDS", 0.05)
    release = threading.Event()
    server.fault = lambda _: release.wait(30) and None
    with pytest.raises(ServiceError, match="timed out"):
        fetch(query(server))
    release.set()


def test_a_login_in_the_url_is_sent_and_not_shown(server):
    asked = query(server, url=server.url.replace("//", "//farm:hunter2@"))
    assert fetch(asked)
    assert server.headers[0]["Authorization"] == "Basic ZmFybTpodW50ZXIy"
    assert "hunter2" not in repr(asked) + asked.server


def test_an_unchanged_reply_is_no_new_run_and_keeps_its_age(server):
    feed = Feed(weather={"open_meteo": server.table()}, clock="wall")
    first_fetched_at = feed.now

    def issue_times():
        points = fetch(query(server, "gfs_global"))["gfs_global"]
        runs = feed.take([Document(points.as_run("gfs_global", 0), slides=True)])
        feed.restart()
        feed.run_until(feed.now + MINUTE)
        return [run.issued_at - first_fetched_at for run in runs]

    assert (issue_times(), issue_times()) == ([0], [])
    server.today += DAY  # At midnight the same run reaches a day further.
    assert issue_times() == [0]
    server.extra_ms = 1
    assert issue_times() == [3 * MINUTE]


def simulate(sites, seconds, error_of=lambda poll: None):
    """The time, site and model of each call of a schedule, with no request made."""
    schedule, now, calls = PollSchedule(), 0, []
    settings = site(weather={"open_meteo": POSITION})
    schedule.configure({f"s{n}": settings for n in range(sites)})
    while (now := max(now, (poll := schedule.next_poll()).ready_at)) < seconds:
        calls += [(now, poll.site, poll.query.model)] * len(poll.query.places)
        poll.finish(now, error_of(poll))
    return calls


def test_one_farm_asks_hourly():
    assert len(simulate(1, DAY)) == 24 * 7


def test_a_fleet_keeps_within_the_limits_and_serves_every_site_alike():
    calls = simulate(150, 1.2 * DAY)
    times = np.array([time for time, *_ in calls])
    for span, limit in ((MINUTE, 600), (HOUR, 5000), (DAY, 10_000)):
        assert (np.searchsorted(times, times + span) - np.arange(len(times))).max() < limit
    by_site = Counter(name for _, name, _ in calls)
    assert len(by_site) == 150
    assert min(by_site.values()) >= max(by_site.values()) - 7 >= 8 * 7


def test_a_failing_server_is_asked_less_and_less_by_the_whole_fleet():
    times = sorted({time for time, *_ in simulate(50, DAY, lambda _: ServiceError("down"))})
    assert np.diff(times).tolist() == [min(2**n, HOUR) for n in range(1, len(times))]


def test_the_wait_that_a_server_asks_for_is_kept():
    calls = simulate(3, HOUR, lambda _: ServiceError("limit", wait_seconds=HOUR))
    assert {time for time, *_ in calls} == {0}


@pytest.mark.parametrize("error", [RequestRefusedError("no such model"), ServiceError("500")])
def test_one_bad_model_does_not_hold_up_the_others(error):
    calls = simulate(1, DAY, lambda poll: error if poll.query.model == "icon_global" else None)
    by_model = Counter(model for *_, model in calls)
    assert by_model["gfs_global"] >= 23
    assert by_model["icon_global"] < 40


def test_the_fetcher_reports_its_health_recovers_and_takes_new_settings(server, caplog):
    caplog.set_level(logging.DEBUG, logger="streamcast")
    server.fault = lambda _: (500, f"no luck with {KEY}")
    table = server.table(api_key=KEY, models=["gfs_global"], around_km=0)
    delivered = []
    fetcher = Fetcher(
        {"north": site(weather={"open_meteo": table})}, lambda *got: delivered.append(got)
    )
    fetcher.start()
    try:
        wait_for(lambda: (health := fetcher.health("north")) and health.failures)
        assert "answered 500" in fetcher.health("north").problem
        server.fault = lambda _: None
        wait_for(lambda: fetcher.health("north").fetches)
        assert fetcher.health("north").problem == ""
        fetcher.configure({"south": site(weather={"open_meteo": table})})
        wait_for(lambda: len(delivered) == 2)
    finally:
        fetcher.stop()
    assert fetcher.health("north") is None
    assert [(name, run.source) for name, [run] in delivered] == [
        ("north", "gfs_global"),
        ("south", "gfs_global"),
    ]
    assert "CC BY 4.0" in caplog.text
    assert "s3cr" not in caplog.text


@pytest.mark.parametrize(("days", "asked", "calls"), [(0, 4, 5), (7, 9, 5), (15, 16, 5 * 16 / 14)])
def test_as_much_is_asked_for_as_the_horizon_needs(server, days, asked, calls):
    request = Query(OpenMeteoSettings(**server.table()), "ecmwf_ifs", horizon_seconds=days * DAY)
    assert len(fetch(request)["ecmwf_ifs"]) == asked * 24
    assert request.calls == pytest.approx(calls)


def test_a_key_goes_to_the_paid_host_and_never_to_the_log(server, caplog):
    settings = OpenMeteoSettings(**POSITION, api_key=KEY, url="https://api.open-meteo.com/v1/gfs")
    assert Query(settings, "gfs_global").server == "customer-api.open-meteo.com"
    caplog.set_level(logging.DEBUG)
    assert fetch(query(server, api_key=KEY))
    assert "s3cr" not in caplog.text
