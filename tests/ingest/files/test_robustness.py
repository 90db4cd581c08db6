"""Limits, and seeded random files. FUZZ_ROUNDS=100 makes a longer run of the same tests."""

import gzip
import random
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from math import isnan, nan
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamcast.errors import InputError
from streamcast.ingest.files import grid, source
from tests.support.history_files import (
    SEEDS,
    assert_series,
    damaged,
    moments,
    plain,
    read,
    workbook_members,
    zipped,
)


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, lambda data: zipped({"xl/sharedStrings.xml": data})]
)
def test_size_is_limited_after_decompression(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(source, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="over the limit of 1 MiB"):
        read(tmp_path, pack(b"0\n" * 2**20))


@pytest.mark.parametrize(
    "limit", ["MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS", "MAX_INTERVALS", "MAX_LINE_CHARACTERS"]
)
def test_other_limits(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(grid if limit == "MAX_INTERVALS" else source, limit, 30)
    with pytest.raises(InputError, match=r"limit\w* (of|are) 30 "):
        read(tmp_path, plain(["1" + "," * 40] * 40))


def test_times_strewn_over_decades_are_refused(tmp_path):
    rows = [f"{year}-01-01T00:{tens}0Z,1" for year in range(1980, 2050, 10) for tens in range(6)]
    with pytest.raises(InputError, match="check the dates"):
        read(tmp_path, ["time,kW", *rows * 2, *(row.replace("01-01", "06-01") for row in rows)])


def test_xml_entities_are_not_expanded(tmp_path):
    members = workbook_members()
    sheet = "xl/worksheets/sheet1.xml"
    members[sheet] = b'<!DOCTYPE a [<!ENTITY b "1.5">]>' + members[sheet].replace(b"1.5", b"&b;")
    with pytest.raises(InputError, match=r"damaged|every value is missing"):
        read(tmp_path, zipped(members))


def random_export(rng):
    """A file in a random layout, the options that it needs, and its true series."""
    zone = rng.choice(["UTC", "Europe/Berlin", "America/Chicago", "Australia/Adelaide"])
    sunday = rng.choice([(3, 8), (3, 29), (4, 5), (10, 4), (10, 25), (11, 1), (7, 19)])
    first = datetime(2015, *sunday, tzinfo=UTC) - timedelta(hours=12)
    minutes = rng.choice([10, 15, 30])
    values = [nan if rng.random() < 0.1 else rng.randrange(-40, 32000) / 4 for _ in range(150)]
    separator, mark = rng.choice([",.", ";.", ";,", "\t.", "\t,", "|."])
    order, date = rng.choice([("ymd", "%Y-%m-%d"), ("dmy", "%d/%m/%y"), ("mdy", "%m/%d/%Y")])
    joint = rng.choice([" ", separator])
    spelling = date + joint + rng.choice(["%H:%M", "%H:%M:%S", "%I:%M %p"])
    rows = [
        at.astimezone(ZoneInfo(zone)).strftime(spelling)
        + separator
        + (rng.choice(["", "NaN", "-9999"]) if isnan(kw) else f"{kw:.2f}".replace(".", mark))
        for at, kw in zip(moments(150, first, minutes), values, strict=True)
    ]
    header = rng.choice([[], [f"Date{joint}Time{separator}Power (kW)"]])
    lines = [*rng.choice([[], ["North farm", ""]]), *header, *rows[:: rng.choice([1, -1])]]
    content = rng.choice(["\n", "\r\n"]).join(lines).encode(rng.choice(["utf-8", "utf-16"]))
    return content, {"timezone": zone, "date_order": order}, (values, first, 60 * minutes)


@pytest.mark.parametrize("seed", SEEDS)
def test_any_layout_gives_the_true_series(tmp_path, seed):
    rng = random.Random(seed)
    for _ in range(15):
        content, options, truth = random_export(rng)
        assert_series(read(tmp_path, content, **options), *truth)


@pytest.mark.parametrize("seed", SEEDS)
def test_damage_gives_a_sound_series_or_a_refusal(tmp_path, seed):
    rng, members, read_count = random.Random(seed), workbook_members(), 0
    turbines = plain([f"T{row % 2},{row}.5,7" for row in range(8)], "time,turbine,kWh,wind")
    for _ in range(100):
        text, options, _ = random_export(rng)
        name = rng.choice(list(members))
        content = rng.choice(
            [
                damaged(text[: rng.choice([60, 200, 900])], rng),
                damaged("\n".join(turbines).encode(), rng),
                damaged("\n".join(turbines[:3]).encode(), rng),
                zipped(members | {name: damaged(members[name], rng)}),
            ]
        )
        options = rng.choice([{}, options, options | {"stamped": "end", "capacity_kw": 8200}])
        with suppress(InputError):
            series = read(tmp_path, content, **options)
            read_count += 1
            assert series.step_seconds > 0
            assert np.nanmax(np.abs(series.values)) < np.inf
            assert all(note.isprintable() for note in series.notes)
    assert read_count > 5
