"""Zips and Parquet. FUZZ_ROUNDS=100 makes a longer run of the fuzzing."""

import gzip
import io
import random
import subprocess
import sys
import zipfile
from contextlib import suppress
from decimal import Decimal
from math import nan

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamcast.errors import InputError
from streamcast.ingest.files import read_price_files, source
from tests.support.history_files import (
    SEEDS,
    assert_series,
    damaged,
    moments,
    plain,
    read,
    warnings,
    workbook_members,
    write,
    zipped,
)

HEADER, *ROWS = plain([1, 2, 3, 4])
EARLY, LATE = ("\n".join([HEADER, *rows]).encode() for rows in (ROWS[:2], ROWS[2:]))


def parquet(columns, **options):
    content = io.BytesIO()
    pq.write_table(pa.table(columns), content, **options)
    return content.getvalue()


def test_a_zip_is_one_history(tmp_path):
    members = {
        "b/late.csv.gz": gzip.compress(LATE),
        "inner.zip": zipped({"early.csv": EARLY}),
        "__MACOSX/._late.csv": b"\0\5",
        "readme.txt": b"Exported on request.",
    }
    series = read(tmp_path, zipped(members))
    assert_series(series, [1, 2, 3, 4])
    assert "left out 'readme.txt'" in warnings(series)


def test_a_zip_beside_the_history_holds_one_file(tmp_path):
    prices = "\n".join(plain([1, 2], "start,price"))
    assert len(read_price_files([write(tmp_path / "a.zip", zipped({"a.csv": prices}))])) == 2
    with pytest.raises(InputError, match="holds several files"):
        read_price_files([write(tmp_path / "a.zip", zipped({"a.csv": prices, "b.csv": prices}))])


def test_a_zip_with_a_file_for_each_turbine_and_others(tmp_path):
    status = "\n".join(plain(["stop", "run"], "time,state"))
    content = zipped({"Data_1.csv": EARLY, "x/Data_2.csv": EARLY, "Status_1.csv": status})
    with pytest.raises(InputError, match=r"'Status_1\.csv': .*--member"):
        read(tmp_path, content)
    assert_series(read(tmp_path, content, member="data_*", file_per_turbine=True), [2, 4])
    with pytest.raises(InputError, match=r"matches none of 'Data_1\.csv'"):
        read(tmp_path, content, member="*.tsv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a/": b""}), "holds no files"),
        (zipped({"a.txt": b"hello"}), "'a.txt': found no rows"),
        (zipped({"a.csv": EARLY})[:-30], "damaged or cut short"),
        (zipped({"a.csv": EARLY}, zipfile.ZIP_BZIP2), "another method than Deflate"),
        (zipped({"a.zip": zipped({"b.zip": zipped({"c.csv": EARLY})})}), "limit of 2 deep"),
        (zipped({"mimetype": b"", "content.xml": b""}), "workbook is damaged"),
        (parquet({"time": moments(2), "kw": [1, 2]})[:-20], "Parquet file is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_zips_limits_are_for_all_its_files_together(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 2**16)
    monkeypatch.setattr(source, "MAX_MEMBERS", 8)
    padded = gzip.compress(EARLY + b"\n" * 2**14)
    with pytest.raises(InputError, match=r"over the limit of 0\.0625 MiB"):
        read(tmp_path, zipped(dict.fromkeys("abcde", padded)))
    with pytest.raises(InputError, match="over the limit of 8 files"):
        read(tmp_path, zipped({f"{n}.zip": zipped(dict.fromkeys("abc", EARLY)) for n in "abc"}))


NAIVE = [at.replace(tzinfo=None) for at in moments(3)]


@pytest.mark.parametrize(
    "times",
    [
        {"time": pa.array(moments(3), pa.timestamp("ns", "Asia/Kolkata"))},
        {"time": pa.array(NAIVE, pa.timestamp("ms"))},
        {"time": [at.isoformat() for at in moments(3)]},
        {"time": [int(at.timestamp()) for at in moments(3)]},
        {"date": [at.date() for at in NAIVE], "time": [at.time() for at in NAIVE]},
    ],
)
@pytest.mark.parametrize("kind", [pa.float64(), pa.float32(), pa.decimal128(7, 3)], ids=str)
def test_parquet(tmp_path, times, kind):
    power = pa.array([Decimal("1.234"), None, Decimal("514.24")]).cast(pa.string()).cast(kind)
    others = {"plant": ["A"] * 3, "held": [True, False, None], "tags": [[1], [], [2]]}
    content = parquet(times | others | {"power_kw": power})
    series = read(tmp_path, content, where=("plant=A",), curtailed_column="held")
    assert_series(series, [1.234, nan, 514.24])
    np.testing.assert_equal(series.curtailed, [1, 0, nan])


def test_parquet_without_the_extra(tmp_path, monkeypatch):
    content = parquet({"time": moments(2), "kw": [1, 2]})
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="`parquet` extra"):
        read(tmp_path, content)


def huge_zip():
    content = bytearray(zipped({"a.csv": b"0\n" * 2**20}))
    size_at = content.rindex(b"PK\1\2") + 24
    content[size_at : size_at + 4] = (2**32 - 2).to_bytes(4, "little")
    return bytes(content)


def long_text_in_every_row():
    rows = 100_000
    text = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int8), ["x" * 2**22])
    return parquet({"kw": np.zeros(rows), "note": text}, store_schema=False, compression="zstd")


def workbook_with(rows):
    members = workbook_members()
    sheet = members["xl/worksheets/sheet1.xml"].replace(b"</sheetData>", rows + b"</sheetData>")
    return zipped(members | {"xl/worksheets/sheet1.xml": sheet})


BOMBS = {
    "a far cell": lambda: workbook_with(b'<row r="999999"><c r="XFD999999"><v>1</v></c></row>'),
    "13 million rows": lambda: gzip.compress(b"2014-01-01 00:00,1\n" * 10**5) * 130,
    "a line of 512 MiB": lambda: gzip.compress(b"1," * 2**22) * 64,
    "a zip that declares 4 GiB": huge_zip,
    "a gzip of 4 GiB in a zip": lambda: zipped({"a.gz": gzip.compress(bytes(2**24)) * 256}),
    "a million files": lambda: zipped({"a": b""}) + b"PK\1\2" * 10**6,
    "too many rows": lambda: parquet({"kw": pa.nulls(source.MAX_ROWS + 1, pa.int8())}),
    "a long text in every row": long_text_in_every_row,
}
CAPPED_READ = """
import resource, sys
from streamcast.cli.main import main
resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
print([main(["read", path]) for path in sys.argv[1:]])
"""


def test_bombs_are_refused_within_capped_memory(tmp_path):
    paths = [write(tmp_path / name, make()) for name, make in BOMBS.items()]
    ran = subprocess.run(
        [sys.executable, "-c", CAPPED_READ, *paths], capture_output=True, text=True
    )
    assert ran.stdout.strip() == str([2] * len(BOMBS)), ran.stderr
    assert ["the limit" in line for line in ran.stderr.splitlines()] == [True] * len(BOMBS)


@pytest.mark.parametrize("seed", SEEDS)
def test_damage_gives_a_sound_series_or_a_refusal(tmp_path, seed):
    rng, read_count = random.Random(seed), 0
    table = {"time": moments(4), "turbine": ["A"] * 4, "kWh": [1.0, 2.0, 3.0, 4.0]}
    days = ["Date,Plant," + ",".join(f"{hour}:00" for hour in range(1, 25))]
    days += [f"2022-05-{day},A" + ",1.5" * 24 for day in (13, 14)]
    ranges = [f"14.02.2023 0{h}:00 - 0{h + 1}:00 (CET/CEST),A,{h}0%" for h in range(8)]
    samples = [
        zipped({"a.csv": EARLY, "b.zip": zipped({"b.csv": LATE})}, zipfile.ZIP_STORED),
        zipped({"a.csv": EARLY}),
        parquet(table, compression="none"),
        *("\n".join(lines).encode() for lines in (days, ["MTU,Plant,power", *ranges])),
        "\n".join(plain([f"{n},{n * n}" for n in range(30)], "time,A,B")).encode(),
    ]
    choices = [
        {},
        {"capacity_kw": 100},
        {"where": ("2=A",), "unit": "%", "capacity_kw": 100},
        {"power_column": "2,3", "unit": "kWh", "energy": "counter"},
        {"available_column": "3", "curtailed_column": "2", "power_column": "2"},
    ]
    for _ in range(150):
        with suppress(InputError):
            series = read(tmp_path, damaged(rng.choice(samples), rng), **rng.choice(choices))
            read_count += 1
            assert np.nanmax(np.abs(series.values)) < np.inf
            assert all(note.isprintable() for note in series.notes)
    assert read_count > 5
