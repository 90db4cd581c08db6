"""A saved Forecaster goes on exactly, opens after an upgrade, and is never half written."""

import errno
import lzma
import os
import pickle
from pathlib import Path

import numpy as np
import pytest

from streamcast import Forecaster, InputError
from streamcast.engine.events import Interval, Outage, OutagePlan
from streamcast.library import forecaster, saved
from streamcast.times import DAY
from tests.support import frames
from tests.support.frames import HOUR, SITE, T0

FORMAT_1 = Path(__file__).with_name("format-1.forecaster")
"""`trained(hours=70, model="persistence")`, saved. Never replace it; add one for a new format."""


def trained(hours=90, **keys):
    farm = Forecaster(**SITE | keys)
    farm.add_weather(frames.weather())
    farm.set_outages(frames.outages())
    farm.learn(frames.faulty_power()[: T0 + (hours - 1) * HOUR])
    return farm


def rest_of(farm):
    rest = frames.faulty_power()[farm.forecast.issued_at :]
    forecasts = [farm.update(start, kw) for start, kw in rest.items()]
    return [(f.message, [s.message for s in f.schedules.values()]) for f in forecasts]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "north.forecaster"


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_it_goes_on_exactly(path, is_upgraded, monkeypatch, caplog):
    farm = trained()
    farm.save(str(path))
    if is_upgraded:
        monkeypatch.setattr(forecaster, "fingerprint_of", lambda engine: "other code")
    loaded = Forecaster.load(path)
    assert ("learns its history again" in caplog.text) == is_upgraded
    assert loaded.forecast.message == farm.forecast.message
    assert loaded.schedules["day-ahead"].message == farm.schedules["day-ahead"].message
    loaded.add_weather(frames.weather())
    assert rest_of(loaded) == rest_of(farm)


def test_a_file_of_format_1_opens_whole():
    loaded, new = Forecaster.load(FORMAT_1), trained(hours=70, model="persistence")
    assert len(loaded.schedules["day-ahead"]) == 12
    assert [message for message, _ in rest_of(loaded)] == [message for message, _ in rest_of(new)]


def test_a_trained_one_of_format_1_keeps_its_history_weather_outages_and_schedule(path):
    """`trained(hours=78)`, as release 0.2.0 saved it."""
    sample = FORMAT_1.with_name("format-1-online.forecaster.xz")
    path.write_bytes(lzma.decompress(sample.read_bytes()))
    loaded, new = Forecaster.load(path), trained(hours=78)
    assert loaded.forecast.mean[:4].tolist() == [843.4, 973.1, 1898.3, 1604.6]
    assert loaded.schedules["day-ahead"]["value"][[0, -1]].tolist() == [3157.8, 2203.3]
    went_on = rest_of(loaded)
    assert {"weather", "outages"} <= set(went_on[0][0]["inputs"])
    assert [message for message, _ in went_on] == [message for message, _ in rest_of(new)]


def test_it_is_private_and_replaces_no_other_kind_of_file(path):
    farm = Forecaster(8200, model="persistence")
    path.write_bytes(FORMAT_1.read_bytes())
    path.chmod(0o644)
    for target in (path, path.with_name("new")):
        farm.save(target)
        assert target.stat().st_mode & 0o777 == 0o600
    path.write_text("timestamp,power_kw\n")
    with pytest.raises(InputError, match="is not a saved Forecaster"):
        farm.save(path)
    assert path.read_text() == "timestamp,power_kw\n"


def test_one_without_readings_and_with_a_recipe_of_its_own_is_saved(path):
    farm = Forecaster(8200, model="mine", recipes={"mine": {"base": "emd-elm"}})
    farm.save(path)
    loaded = Forecaster.load(path)
    assert (loaded.forecast, loaded.settings) == (None, farm.settings)


def test_the_standing_capacity_and_the_last_value_are_saved(path):
    farm = Forecaster(8200, step="1h", model="persistence")
    farm.update(T0, 3200, available_kw=4100)
    farm.save(path)
    newest = Forecaster.load(path).update(T0 + HOUR, 3276.7).message["newest"]
    assert (newest["value"], newest["available"]) == (3276.7, 4100)


def test_no_damage_goes_unnoticed(path):
    farm, chance = trained(hours=10, model="persistence"), np.random.default_rng(0)
    farm.save(path)
    whole, refusals, copy = path.read_bytes(), 0, path.with_name("copy")
    for place in chance.integers(len(whole), size=30):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :])
        try:
            Forecaster.load(path).save(copy)
        except InputError:
            refusals += 1
        else:  # Some of a zip's bytes mean nothing.
            assert copy.read_bytes() == whole
    assert refusals > 15
    for content in (b"", whole[:-100], pickle.dumps({}), b"timestamp,power_kw\n"):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"north\.forecaster is damaged"):
            Forecaster.load(path)


def test_a_missing_file_and_a_newer_format_are_not_called_damaged(path, monkeypatch):
    with pytest.raises(FileNotFoundError):
        Forecaster.load(path)
    with monkeypatch.context() as later:
        later.setattr(saved, "FORMAT", saved.FORMAT + 1)
        Forecaster(8200, model="persistence").save(path)
    with pytest.raises(InputError, match="Upgrade streamcast"):
        Forecaster.load(path)


def test_a_save_that_fails_leaves_the_old_file_and_no_other(path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Forecaster(4100, model="persistence").save(path)
    old = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"No space.*north\.forecaster"):
        Forecaster(8200, model="persistence").save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [old]


def test_old_events_are_dropped_but_not_the_plan_that_stands():
    log, plan = saved.EventLog(), OutagePlan(0, (Outage(0, 900 * DAY, 4100),))
    log.append(0, plan)
    for day in range(500):
        log.append(day * DAY, Interval(day * DAY, 1.0))
    first, second, *rest = log
    assert (first, second.start, len(rest)) == (plan, 99 * DAY, 400)
