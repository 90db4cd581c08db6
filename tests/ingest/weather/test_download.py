import csv

import pytest

from streamcast.cli.main import main
from streamcast.ingest.settings import OpenMeteoSettings
from streamcast.ingest.weather.files import read_weather_files
from streamcast.ingest.weather.open_meteo import past_runs
from streamcast.ingest.weather.open_meteo.service import Query, fetch
from streamcast.times import DAY, HOUR
from tests.support.daemon import site, write_config
from tests.support.feed import T0
from tests.support.open_meteo import NO_SUCH_RUN, wind_ms

DAILY_LIMIT = (429, {"error": True, "reason": "Daily API limit exceeded"}, {"Retry-After": "7200"})


@pytest.fixture
def download(tmp_path, server):
    sites = [site(weather={"open_meteo": server.table()}), site("south")]
    config = write_config(tmp_path / "config.toml", {"sites": sites})

    def download(name="runs.csv", site="north", start="2026-01-01", to="2026-01-02"):
        server.queries.clear()
        period = ["--from", start, "--to", to]
        return main(["weather", site, *period, str(tmp_path / name), "--config", str(config)])

    return download


def test_runs_have_the_live_sources_names_and_come_after_their_models_start(
    download, server, tmp_path, capsys
):
    assert download() == 0
    assert "Open-Meteo.com" in capsys.readouterr().err
    assert {query["run"] for query in server.queries} == {
        f"2026-01-01T{hour:02}:00" for hour in (0, 6, 12, 18)
    }
    with (tmp_path / "runs.csv").open() as file:
        assert next(csv.reader(file))[:5] == [
            "issued_at", "valid_at", "source", "wind_ms", "direction_deg",
        ]  # fmt: skip
    archive = read_weather_files([tmp_path / "runs.csv"])
    settings = OpenMeteoSettings(**server.table())
    live = [source for model in settings.models for source in fetch(Query(settings, model))]
    assert (archive.sources, len(archive.dated)) == (sorted(live), 4 * 7)
    assert all(run.issued_at >= run.valid_at[0] + 7 * HOUR for run in archive.dated)
    first = next(run for run in archive.dated if run.source == "ecmwf_ifs")
    assert (first.issued_at, first.wind_ms[0]) == (T0 + 8 * HOUR + 600, wind_ms(T0, 100))


def test_it_goes_on_after_the_daily_limit(download, server, tmp_path, capsys):
    assert download("whole.csv") == 0
    server.fault = lambda _: DAILY_LIMIT if len(server.queries) > 5 else None
    assert download() == 1
    assert "Run the same command again" in capsys.readouterr().err
    server.fault = lambda _: None
    assert (download(), len(server.queries)) == (0, 12 - 5)
    assert (download(), len(server.queries)) == (0, 0)
    assert (tmp_path / "runs.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()


@pytest.mark.parametrize("kept_bytes", [10, 500, 20_000, 90_001])
def test_it_goes_on_after_a_torn_write(download, tmp_path, kept_bytes):
    download("whole.csv", to="2026-01-01T12:00")
    whole = (tmp_path / "whole.csv").read_bytes()
    (tmp_path / "runs.csv").write_bytes(whole[:kept_bytes])
    assert download(to="2026-01-01T12:00") == 0
    assert (tmp_path / "runs.csv").read_bytes() == whole


def test_missing_runs_are_counted_and_asked_for_last(download, server, capsys):
    server.fault = lambda query: (400, NO_SUCH_RUN) if query["models"] == "icon_global" else None
    assert download() == 0
    assert "4 of icon_global" in capsys.readouterr().err
    download(to="2026-01-02T01:00")
    assert [query["run"][8:13] for query in server.queries[-4:]] == [
        "02T00",
        "01T00",
        "01T06",
        "01T12",
    ]


def test_a_passing_failure_is_tried_again(download, server, monkeypatch, capsys):
    monkeypatch.setattr(past_runs.time, "sleep", lambda _: None)
    server.fault = lambda _: (200, '{"hourly": broke off') if len(server.queries) == 2 else None
    assert download() == 0
    assert "holds 28 runs" in capsys.readouterr().out


def test_no_run_is_asked_for_before_it_could_be_had(server):
    settings = OpenMeteoSettings(**server.table())
    models = [
        Query(settings, model) for model in ("gfs_global", "icon_global", "bom_access_global")
    ]
    left = past_runs.queries_left(models, range(T0, T0 + DAY), set(), T0 + 7 * HOUR + 39 * 60)
    assert [query.model for query in left] == ["icon_global"]
    assert past_runs.issue_time(models[2]) >= 9 * HOUR + 30 * 60


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda server, query: server.answer(query | {"run": "2026-06-01"}), "another run"),
        (lambda *_: (403, {"error": True, "reason": "Not included"}), "Professional plan"),
    ],
)
def test_an_archive_that_cannot_serve_the_run_is_named(download, server, capsys, answer, cause):
    server.fault = lambda query: answer(server, query)
    assert (download(), len(server.queries)) == (1, 1)
    assert cause in capsys.readouterr().err


def test_hindcasts_are_left_out(download, server, capsys):
    assert download(start="2024-11-12", to="2024-11-12T07:00") == 0
    assert [q["run"] for q in server.queries if q["models"] == "ecmwf_ifs"] == ["2024-11-12T06:00"]
    assert "hindcasts" in capsys.readouterr().err


def test_a_file_whose_runs_are_dated_too_early_is_not_continued(download, tmp_path, capsys):
    download(to="2026-01-01T01:00")
    path = tmp_path / "runs.csv"
    path.write_text(path.read_text().replace("T08:10:00Z,", "T07:00:00Z,"))
    assert download() == 2
    assert "dated by an earlier streamcast" in capsys.readouterr().err


def test_mistakes_are_named_and_no_file_is_harmed(download, server, tmp_path, capsys):
    (tmp_path / "power.csv").write_text("timestamp,power_kw\n")
    assert [download("power.csv"), download(site="south"), download(to="2025-01-01")] == [2] * 3
    server.fault = lambda _: (400, NO_SUCH_RUN)
    assert download() == 1
    errors = capsys.readouterr().err
    for cause in ("Give another name", "has no position", "before --to", "no run was found"):
        assert cause in errors
    assert (tmp_path / "power.csv").read_text() == "timestamp,power_kw\n"
    assert not (tmp_path / "runs.csv").exists()
