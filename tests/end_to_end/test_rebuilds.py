"""The model is a cache of the history: something answers while it is made anew."""

import shutil
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

import numpy as np
import pytest

import streamcast
from streamcast.daemon.sites import fingerprint, model, selector
from streamcast.engine.events import Interval
from streamcast.engine.site import SiteEngine
from streamcast.ingest.series import Series
from streamcast.settings.config import SiteSettings
from streamcast.store.importing import add_history
from tests.support import farm, plant
from tests.support.daemon import TOPIC, issue_time, readings, site

VALUES = farm.power_kw(days=4)
CHEAP = site(model="new-reference")


@pytest.fixture(autouse=True)
def every_history_is_long(monkeypatch):
    monkeypatch.setattr(selector, "_SHORT_HISTORY_EVENTS", 1)


def assert_as_backtest(messages, values, keys, first):
    series = Series(farm.START, farm.STEP, values[: first + len(messages)])
    plant.assert_same_as_backtest(messages, series, SiteSettings(**keys), first)


def marks(messages):
    return {(m["model"], m["status"], *m["reasons"], len(m["points"])) for m in messages}


def health(here):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        return opener.open(f"{here.daemon.page_url}healthz").status
    except urllib.error.HTTPError as error:
        return error.code


def test_after_an_upgrade_a_baseline_answers_until_the_model_has_caught_up(here, monkeypatch):
    here.import_values(VALUES[:400])
    monkeypatch.setattr(fingerprint, "code_fingerprint", lambda: "the next release")
    with here.rebuild_held_back():
        here.start()
        assert marks(here.feed(VALUES, 400, 410)) == {
            ("new-reference", "degraded", "rebuilding", 24)
        }
        assert here.site().rebuild.cause == "streamcast was upgraded"
        assert health(here) == 200
    here.wait_for_rebuilds(1)
    assert_as_backtest(here.feed(VALUES, 410, 450), VALUES, site(), 410)
    assert here.site().engine.total.count[0] == 49


def test_the_old_model_answers_after_a_reload_and_after_an_import(here):
    here.start(sites=[site(model="persistence")])
    here.feed(VALUES, 0, 300)
    with here.rebuild_held_back():
        assert here.reload(sites=[CHEAP])
        assert marks(here.feed(VALUES, 300, 310)) == {("persistence", "degraded", "rebuilding", 24)}
    here.wait_for_rebuilds(1)
    with here.rebuild_held_back() as journal:
        add_history(journal, [Interval(farm.START, 5000.0)], overwrite=True)
        here.restart()
        assert marks(here.feed(VALUES, 310, 320)) == {
            ("new-reference", "degraded", "rebuilding", 24)
        }
    here.wait_for_rebuilds(1)
    assert_as_backtest(here.feed(VALUES, 320, 330), np.r_[5000, VALUES[1:]], CHEAP, 320)


def test_no_gate_is_missed_while_the_model_is_rebuilt_for_other_settings(here):
    keys = CHEAP | {"schedules": [{"id": "s", "interval": "1h", "notice": "1h"}]}
    here.start(sites=[keys])
    here.feed(VALUES, 0, 20)
    with here.rebuild_held_back():
        assert here.reload(sites=[keys | {"timezone": "Asia/Kolkata", "horizon": "5h"}])
        here.feed(VALUES, 20, 40)
        [schedule] = here.site().schedules
    assert (schedule.missed_gates, schedule.message["reasons"]) == (0, ["rebuilding"])


def test_a_rebuild_goes_on_from_where_it_was_stopped(here, monkeypatch):
    here.configure(sites=[CHEAP])
    monkeypatch.setattr(model, "_UNSAVED_REBUILD_SECONDS", 0)
    apply, learned = SiteEngine.apply, []

    def interrupted(engine, event):
        if isinstance(event, Interval) and event.start == farm.START + 300 * farm.STEP:
            raise KeyboardInterrupt
        return apply(engine, event)

    with monkeypatch.context() as patch:
        patch.setattr(SiteEngine, "apply", interrupted)
        here.import_values(VALUES[:400], status=130)
    with here.rebuild_held_back():
        here.start()
        here.wait_for(lambda: here.site().engine and here.site().rebuild.share_done > 0.7)
        monkeypatch.setattr(SiteEngine, "apply", lambda *a: learned.append(a) or apply(*a))
    here.wait_for_rebuilds(1)
    assert sum(isinstance(event, Interval) for _, event in learned) == 400 - 2 * farm.STEPS_PER_DAY
    assert_as_backtest(here.feed(VALUES, 400, 410), VALUES, CHEAP, 400)


def test_days_in_the_wrong_unit_can_be_overwritten_or_forgotten(here):
    here.start(sites=[CHEAP])
    wrong = np.r_[VALUES[:100], VALUES[100:300] / 2, VALUES[300:]]
    here.feed(wrong, 0, 400)
    assert "200 of them are not used" in here.import_values(VALUES[:400], "--replace")
    assert "not used" not in here.import_values(VALUES[:400], "--overwrite")
    assert_as_backtest(here.feed(VALUES, 400, 410), VALUES, CHEAP, 400)

    said = here.run("forget", "north", "--from", issue_time(100), "--to", issue_time(300))
    assert said.startswith(f"Dropped 200 intervals of north, from {issue_time(100)}")
    left = np.r_[VALUES[:100], np.full(200, np.nan), VALUES[300:]]
    assert_as_backtest(here.feed(VALUES, 410, 420), left, CHEAP, 410)
    assert "nothing was dropped" in here.run(
        "forget", "north", "--from", "2013-01-01", "--to", "2014-01-01"
    )


def test_live_readings_go_on_from_an_import_and_from_its_replacement(here):
    here.start(sites=[CHEAP])
    here.feed(VALUES, 0, 10)
    here.import_values(VALUES[:100], start=farm.START + 90 * 86400)
    here.run("forget", "north", "--from", "2014-03-01", "--to", "2014-05-01")
    here.import_values(VALUES[:300], "--replace")
    assert_as_backtest(here.feed(VALUES, 300, 310), VALUES, CHEAP, 300)


def test_a_repowered_farm_keeps_its_past_and_a_mistyped_capacity_is_corrected(here, caplog):
    doubled = CHEAP | {"capacity_kw": 2 * farm.CAPACITY_KW}
    here.start(sites=[CHEAP | {"capacity_kw": 10 * farm.CAPACITY_KW}])
    here.feed(VALUES, 0, 300)
    here.reload(sites=[CHEAP])
    here.wait_for_rebuilds(1)
    assert "taken as a correction" in caplog.text
    assert_as_backtest(here.feed(VALUES, 300, 310), VALUES, CHEAP, 300)

    here.reload(sites=[doubled])
    here.wait_for_rebuilds(2)
    assert_as_backtest(here.feed(2 * VALUES, 310, 320), 2 * VALUES, doubled, 310)
    assert here.run("capacity", "north") == (
        f"8,200 kW from the start\n16,400 kW from {issue_time(310)}\n"
    )
    here.run("capacity", "north", "--kw", 16400)
    as_metered = np.r_[VALUES[:310], 2 * VALUES[310:]]
    assert_as_backtest(here.feed(as_metered, 320, 330), as_metered, doubled, 320)


def test_an_import_with_settings_that_the_daemon_has_not_reloaded_does_not_scale_it(here):
    here.start(sites=[CHEAP])
    here.feed(VALUES, 0, 300)
    here.configure(sites=[CHEAP | {"capacity_kw": 2 * farm.CAPACITY_KW}])
    here.import_values(VALUES[:10])
    here.wait_for_rebuilds(1)
    assert_as_backtest(here.feed(VALUES, 300, 310), VALUES, CHEAP, 300)


def test_a_published_method_beside_the_model_does_not_shorten_what_is_learned(here):
    keys = site(model="persistence", extra_members=["rvfl"], step="1h", window="2d", refit="1d")
    here.configure(sites=[keys])
    assert "Trained on 168 intervals" in here.import_values(farm.power_kw(days=7))


def test_a_saved_model_that_keeps_failing_is_found_out_and_rebuilt(here, monkeypatch):
    here.configure(sites=[CHEAP])
    here.import_values(VALUES[:300])
    restore, spoiled = SiteEngine.restore, here.query("SELECT arrays FROM checkpoints")

    def restore_a_misfit(engine, state):
        restore(engine, state)
        if here.query("SELECT arrays FROM checkpoints") == spoiled:
            history = engine.observations.history
            history.values = history.values[:0]

    monkeypatch.setattr(SiteEngine, "restore", restore_a_misfit)
    with here.rebuild_held_back():
        here.start()
        here.peer.publish(TOPIC, readings(VALUES)[300])
        here.wait_for(lambda: "bug in streamcast" in here.site().failure)
        assert health(here) == 503
        assert marks(here.feed(VALUES, 301, 305)) == {
            ("new-reference", "degraded", "rebuilding", 24)
        }
    here.wait_for_rebuilds(1)
    assert_as_backtest(here.feed(VALUES, 305, 310), VALUES, CHEAP, 305)
    assert health(here) == 200


def test_a_model_that_cannot_be_rebuilt_fails_the_health_check(here, monkeypatch):
    here.configure(sites=[CHEAP])
    here.import_values(VALUES[:100])
    apply = SiteEngine.apply
    monkeypatch.setattr(
        SiteEngine,
        "apply",
        lambda e, event: 1 / 0 if e.settings.model == "online" else apply(e, event),
    )
    here.start(sites=[site()])
    here.wait_for(lambda: "cannot be rebuilt" in here.site().failure)
    assert health(here) == 503
    assert here.feed(VALUES, 100, 101)[0]["reasons"] == ["rebuilding"]


@pytest.mark.parametrize(
    "body", ['{"start":1388534401,"value":5}', '{"start":1388534400,"value":"x"}']
)
def test_a_bad_event_is_skipped_and_is_no_bug(here, caplog, body):
    here.configure(sites=[CHEAP])
    here.import_values(VALUES[:100])
    here.query(f"INSERT INTO events VALUES (NULL, 'north', 'power', 600, 1388535000, 0, '{body}')")
    here.start()
    assert_as_backtest(here.feed(VALUES, 100, 102), VALUES, CHEAP, 100)
    assert "skipped" in caplog.text
    assert (here.site().errors, here.site().failure) == (0, "")


def test_any_edit_to_what_an_engine_computes_with_changes_the_fingerprint(tmp_path, monkeypatch):
    listing = """if True:
        import sys, streamcast
        before = set(sys.modules)
        import streamcast.engine.site
        for name in set(sys.modules) - before:
            if name.startswith("streamcast."):
                print(sys.modules[name].__file__)
    """
    done = subprocess.run(
        [sys.executable, "-c", listing], capture_output=True, text=True, check=True
    )
    root = Path(streamcast.__file__).parent
    copy = shutil.copytree(
        root, tmp_path / "streamcast", ignore=shutil.ignore_patterns("__py*", "data")
    )
    monkeypatch.setattr(streamcast, "__file__", str(copy / "__init__.py"))
    used = [Path(line).relative_to(root) for line in done.stdout.splitlines()]
    seen = {fingerprint.code_fingerprint.__wrapped__()}
    for path in [*used, "models/published/recipes.toml"]:
        with (copy / path).open("a") as file:
            file.write("NODES = 1\n")
        edited = fingerprint.code_fingerprint.__wrapped__()
        assert edited not in seen, path
        seen.add(edited)


def test_no_edit_to_a_comment_or_a_docstring_changes_the_fingerprint(tmp_path, monkeypatch):
    source = tmp_path / "times.py"
    monkeypatch.setattr(streamcast, "__file__", str(tmp_path / "__init__.py"))
    monkeypatch.setattr(fingerprint, "_SHAPING", (source.name,))

    def of(text):
        source.write_text(text)
        return fingerprint.code_fingerprint.__wrapped__()

    plain = of("A = 0\ndef f(): return A")
    assert (
        of('"""Why."""\nA = (0)  # why\n"""What."""\ndef f():\n    "How."\n    return A') == plain
    )
    assert of("A = 0.0\ndef f(): return A") != plain


def test_a_refit_is_done_after_its_forecast_and_before_the_next_reading(here):
    here.start(sites=[CHEAP])
    here.feed(VALUES, 0, 36)
    here.wait_for(lambda: here.site().engine.refitted_at == farm.START + 36 * farm.STEP)
    assert here.site().refit_duration_seconds > 0


def test_a_checkpoint_of_other_shapes_does_not_fit_even_if_the_files_are_the_same(monkeypatch):
    before = fingerprint.fingerprint_of(SiteEngine(SiteSettings(**site())))
    assert fingerprint.fingerprint_of(SiteEngine(SiteSettings(**site()))) == before
    monkeypatch.setattr(SiteEngine, "saved", SiteEngine.saved[:-1])
    assert fingerprint.fingerprint_of(SiteEngine(SiteSettings(**site()))) != before
