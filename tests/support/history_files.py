"""Small history files, written as a test needs them."""

import io
import os
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl

from streamcast.ingest.files import ReadOptions, read_history
from streamcast.times import format_time
from tests.support import farm

FIRST = datetime(2014, 1, 25, 23, 30, tzinfo=UTC)
SEEDS = range(int(os.environ.get("FUZZ_ROUNDS", "3")))
SPLINTERS = [
    *(b"\0", b"\n", b"\r", b'"', b",", b";", b"\t", b" ", b"#", b"-", b".", b":", b"\xff\xfe"),
    *(b"1e999", b"9" * 40, b"NaN", b"0001-01-01", b"24:00", b"+99:99", b" MW", b"Total", b"PM"),
    *(text.encode() for text in ("\u00b2", "\u0663", "\u0130", "\u212a", "\u2028", "\ufeff")),
]


def moments(count, first=FIRST, minutes=10):
    return [first + timedelta(minutes=minutes * row) for row in range(count)]


def write(path, content):
    if isinstance(content, list):
        content = "\n".join(content) + "\n"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(folder, *contents, **options):
    """Each content is one file: bytes, text, or a list of lines."""
    paths = [write(folder / f"history{place}.csv", one) for place, one in enumerate(contents)]
    return read_history(paths, ReadOptions(**options))


def plain(values, header="timestamp,power_kw", **spacing):
    stamps = (format_time(moment.timestamp()) for moment in moments(len(values), **spacing))
    return [header, *(f"{stamp},{value}" for stamp, value in zip(stamps, values, strict=True))]


def write_farm(path, days, skipping=0):
    """The bundled farm's power, from `skipping` days into it."""
    values = farm.power_kw(skipping + days)[skipping * farm.STEPS_PER_DAY :]
    first = datetime.fromtimestamp(farm.START, UTC) + timedelta(days=skipping)
    return write(path, plain(values.tolist(), first=first))


def assert_series(series, values, start=FIRST, step_seconds=600):
    start = start if isinstance(start, str) else format_time(start.timestamp())
    assert (format_time(series.start), series.step_seconds) == (start, step_seconds)
    np.testing.assert_allclose(series.values, values, rtol=1e-12, atol=1e-9)


def warnings(series):
    return "\n".join(note for note in series.notes if note.startswith("warning"))


def zipped(members, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def workbook_members():
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["time", "kW"])
    for moment in moments(4):
        book.active.append([moment.replace(tzinfo=None), 1.5])
    book.save(content)
    with zipfile.ZipFile(content) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def damaged(content, rng):
    data = bytearray(content)
    for _ in range(rng.choice([1, 2, 5, 20])):
        at = rng.randrange(len(data) + 1)
        copied = data[rng.randrange(len(data) + 1) :][:30]
        patch = rng.choice([b"", rng.randbytes(1), rng.choice(SPLINTERS), copied])
        data[at : at + rng.choice([0, 1, 1, 8, 60])] = patch
    return bytes(data)
