import csv
import json
from contextlib import closing
from dataclasses import replace
from urllib.parse import quote, unquote

import jsonschema
import numpy as np
import openapi_spec_validator
import pytest

from streamcast.times import HOUR, format_time
from streamcast.web import http
from tests.support import farm
from tests.support.client import ask
from tests.support.snapshots import (
    archive_with,
    busy_history,
    busy_site,
    daemon_with,
    portfolio_without,
    renamed,
    site_after,
)

SITES = "/api/v1/sites"
AWKWARD_ID = '=Nørre "Å" ?%2F&;\\ {x}'


def required(route):
    return {"upload": "day=2014-01-06", "calmest-window": "length=4h"}.get(route.split("/")[-1], "")


def closed(schema):
    """The description lets keys be added, but today's replies must have none that it lacks."""
    if isinstance(schema, dict):
        strict = {"additionalProperties": False} if "properties" in schema else {}
        return strict | {key: closed(value) for key, value in schema.items()}
    return list(map(closed, schema)) if isinstance(schema, list) else schema


class Api:
    """Checks every reply against /openapi.json."""

    def __init__(self, port):
        self.port = port
        self.description = json.loads(ask(port, "/openapi.json").body)

    def get(self, route, query="", status=200, **names):
        path = route.format_map({key: quote(name, safe="") for key, name in names.items()})
        reply = ask(self.port, f"{path}?{query}")
        assert reply.status == status, reply.body
        kind = reply.headers.get_content_type()
        described = self.description["paths"][route]["get"]["responses"][str(status)]
        content = json.loads(reply.body) if kind == "application/json" else reply.body.decode()
        if "format=csv" in query and status == 200:
            assert content == self.get(f"{route}/csv", **names)
            return content
        assert [*described["content"]] == [kind]  # a generated client reads only one
        schema = described["content"][kind]["schema"] | {
            "components": self.description["components"]
        }
        jsonschema.validate(content, closed(schema), format_checker=jsonschema.FormatChecker())
        return content

    def of(self, site, what, query="", status=200, **names):
        return self.get(f"{SITES}/{{id}}/{what}", query, status, id=site, **names)


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    stored = (busy_site(), renamed(busy_site(), AWKWARD_ID))
    waiting = tuple(replace(schedule, message=None) for schedule in busy_site().schedules)
    snapshot = daemon_with(
        *stored,
        replace(renamed(busy_site(), "new"), forecast=None, engine=None, schedules=waiting),
        replace(site_after(20, silent_steps=9), id="silent"),
        portfolio_without("new"),
    )
    archive = archive_with(tmp_path_factory.mktemp("state"), *stored)
    with closing(http.serve("127.0.0.1", 0, lambda: snapshot, archive)) as server:
        yield Api(server.port)


def test_the_description_is_valid_and_every_route_answers_as_it_says(api):
    openapi_spec_validator.validate(api.description)
    for route in api.description["paths"]:
        query = required(route)
        assert api.get(route, query, id=AWKWARD_ID, schedule="day-ahead")
        if "{id}" in route:
            assert (
                "no site 'west'"
                in api.get(route, query, status=404, id="west", schedule="a")["detail"]
            )


def test_sites_are_listed_with_their_status_and_problems(api):
    sites = {site["id"]: site for site in api.get(SITES)}
    assert [*sites] == ["busy", AWKWARD_ID, "new", "silent", "coast"]
    assert sites["busy"]["schedules"] == ["intraday", "day-ahead"]
    assert (sites["silent"]["status"], sites["silent"]["reasons"]) == ("stale", ["no_data"])
    assert "streamcast check" in sites["silent"]["problems"][0]["advice"]
    assert (sites["new"]["status"], sites["new"]["issued_at"]) == ("stale", None)
    assert sites["coast"]["members"] == ["busy", "new"]


def test_the_newest_messages_are_those_of_mqtt(api):
    site = busy_site()
    assert api.of("busy", "forecast") == site.forecast.message("busy", site.settings)
    assert api.of("busy", "schedules/{schedule}", schedule="intraday") == site.schedules[0].message
    assert api.of("silent", "forecast")["points"] == []
    assert api.of("coast", "forecast")["missing"] == ["new"]


def test_what_is_not_there_yet_says_so(api):
    assert "no forecast yet" in api.of("new", "forecast", status=404)["detail"]
    for name, text in (("day-ahead", "no blocks yet"), ("weekly", "no schedule 'weekly'")):
        assert text in api.of("new", "schedules/{schedule}", status=404, schedule=name)["detail"]
    assert api.of("new", "schedules/{schedule}/blocks", status=404, schedule="weekly")
    assert api.of("new", "scores")["leads"] == api.of("new", "history") == []
    assert api.of("new", "history", "format=csv") == "timestamp,power_kw\n"


def test_scores_are_by_lead_and_null_until_known(api):
    scores, week = api.of("busy", "scores"), busy_site().engine.rolling
    assert [lead["lead_seconds"] for lead in scores["leads"]] == [*range(HOUR, 49 * HOUR, HOUR)]
    assert [lead["nrmse"] for lead in scores["leads"]] == week.nrmse.tolist()
    assert scores["schedules"][1]["past_week"]["value"] == busy_site().schedules[1].rolling.value
    last = api.of("silent", "scores")["leads"][-1]
    assert (last["count"], last["skill"], last["coverage"]["0.8"]) == (0, None, None)


@pytest.mark.parametrize(
    "period",
    [
        "from=2014-01-02T00:00:00Z&to=2014-01-02T03:00:00Z",
        "from=2014-01-02&to=2014-01-02T08:30:00%2B05:30",
        "from=2014-01-01T23:00:00.5Z&to=2014-01-02T02:00:00.5Z",
    ],
)
def test_a_period_includes_its_start_and_excludes_its_end(api, period):
    times = [format_time(farm.START + hour * HOUR) for hour in (24, 25, 26)]
    rows = api.of("busy", "history", period)
    assert [row["timestamp"] for row in rows] == times
    assert rows[0]["power_kw"] == pytest.approx(farm.power_kw(2)[144:150].mean())
    assert [message["issued_at"] for message in api.of("busy", "forecasts", period)] == times


def test_csv_holds_what_json_does(api):
    def rows(what, **names):
        return [*csv.DictReader(api.of(AWKWARD_ID, what, "format=csv", **names).splitlines())]

    history = [row | {"power_kw": float(row["power_kw"])} for row in rows("history")]
    assert history == api.of(AWKWARD_ID, "history")
    means = [mean for forecast in busy_history()[2] for mean in forecast.mean]
    assert [float(row["mean"]) for row in rows("forecasts")] == pytest.approx(means)
    assert rows("forecast") == rows("forecasts")[-48:]
    blocks = rows("schedules/{schedule}", schedule="day-ahead")
    assert [*blocks[0]][:5] == ["issued_at", "start", "value", "mean", "p05"]
    filed = [point["value"] for point in busy_site().schedules[1].message["points"]]
    assert [float(row["value"]) for row in blocks] == filed
    assert rows("schedules/{schedule}/blocks", schedule="day-ahead")[-24:] == blocks


def test_a_download_is_named_after_its_site(api):
    reply = ask(api.port, f"{SITES}/{quote(AWKWARD_ID, safe='')}/history?format=csv")
    name = reply.headers["Content-Disposition"].removeprefix("attachment; filename*=UTF-8''")
    assert unquote(name) == f"{AWKWARD_ID}-history.csv"


@pytest.mark.parametrize(
    ("query", "complaint"),
    [
        ("from=yesterday", "from: 'yesterday' is not a time"),
        ("to=2014-01-02T00:00:00", "to: '2014-01-02T00:00:00' has no zone"),
        ("from=2014-01-02T00:00:00+01:00", "+ is %2B"),
        ("from=1388534400", "is not a time"),
        ("from=", "is not a time"),
        ("from=2014-01-03&to=2014-01-02", "`from` is after `to`"),
        ("format=xml", "format: "),
        ("form=2014-01-02", "form: "),
    ],
)
@pytest.mark.parametrize("what", ["history", "forecasts"])
def test_a_bad_parameter_is_named(api, what, query, complaint):
    assert complaint in api.of("busy", what, query, status=422)["detail"]


@pytest.mark.parametrize(
    ("query", "complaint"),
    [("format=xml", "format: it must be '"), ("since=2014-01-02", "since: this address has")],
)
def test_no_route_ignores_a_parameter(api, query, complaint):
    names = {"id": "busy", "schedule": "day-ahead"}
    for route in (route for route in api.description["paths"] if route.startswith(SITES)):
        needed = required(route)
        assert complaint in api.get(route, f"{query}&{needed}", status=422, **names)["detail"]
        assert route.endswith(("csv", "upload")) or api.get(route, f"format=json&{needed}", **names)


def test_the_furthest_times_are_only_a_long_period(api):
    period = "from=0001-01-01T00:00:00%2B14:00&to=9999-12-31T23:59:59-12:00"
    assert api.of("busy", "history", period) == api.of("busy", "history")
    assert api.of("busy", "scores", period) == api.of("busy", "scores", "from=2014-01-01")


def test_scenarios_energy_and_the_calmest_window_agree_with_the_forecast(api):
    forecast, drawn = busy_site().forecast, api.of("busy", "scenarios", "count=400")
    assert drawn == api.of("busy", "scenarios", "count=400")
    assert drawn["start"][0] == drawn["issued_at"]
    assert np.median(drawn["scenarios"], axis=0) == pytest.approx(forecast.quantiles[:, 3], abs=30)
    energy = api.of("busy", "energy", "from=2014-01-06T02:00:00Z&to=2014-01-06T05:00:00Z")
    assert energy["mean"] == pytest.approx(forecast.mean[2:5].sum() / 1000, abs=1e-3)
    window = api.of("busy", "calmest-window", "length=2h&to=2014-01-06T18:00:00Z")
    least_mwh = (forecast.mean[:17] + forecast.mean[1:18]).min() / 1000
    assert window["mean"] == pytest.approx(least_mwh, abs=1e-3)


@pytest.mark.parametrize(
    ("site", "what", "query", "status", "complaint"),
    [
        ("busy", "energy", "from=2014-01-01", 422, "lie within the forecast"),
        ("busy", "scenarios", "count=0", 422, "count: "),
        ("busy", "scenarios", "count=1001", 422, "count: "),
        ("busy", "calmest-window", "length=soon", 422, "length: 'soon' is not a duration"),
        ("busy", "calmest-window", "length=3d", 422, "at most the 2d"),
        ("busy", "schedules/{schedule}/upload", "day=9999-12-31", 422, "day: "),
        ("busy", "schedules/{schedule}/upload", "", 422, "day: "),
        ("silent", "scenarios", "", 404, "is stale"),
        ("new", "energy", "", 404, "no forecast yet"),
    ],
)
def test_what_cannot_be_given_says_why(api, site, what, query, status, complaint):
    assert complaint in api.of(site, what, query, status, schedule="day-ahead")["detail"]


def test_a_periods_money_equals_a_sum_by_hand_and_its_league_finds_the_better_provider(api):
    period = "from=2014-01-03&to=2014-01-04"
    blocks = api.of("busy", "schedules/{schedule}/blocks", period, schedule="day-ahead")
    filed = np.array([block["value"] for block in blocks])
    hourly = farm.power_kw(4).reshape(-1, 6).mean(axis=1)
    surplus = (hourly[48:72] + hourly[49:73]) / 2 - filed  # India's hours begin at half past
    earned = (50 * filed + np.where(surplus > 0, 40, 70) * surplus).sum() / 1000
    money = api.of("busy", "scores", period)["period"]["money"]["day-ahead"]
    assert money["streamcast"]["earned"] == pytest.approx(earned, abs=0.01)
    assert money["provider:breeze"]["gain"] > 0 > money["provider:acme"]["gain"]
    scores = api.of("busy", "scores")
    assert scores["period"] is None
    verdicts = {
        row["provider"]: row["better"] for row in scores["league"] if not row["from_seconds"]
    }
    assert verdicts == {"acme": "provider", "breeze": "streamcast"}
