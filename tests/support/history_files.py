"""Small history files, written as a test needs them."""

from datetime import UTC, datetime, timedelta

import numpy as np

from streamcast.ingest.files import ReadOptions, read_history
from streamcast.times import format_time
from tests.support import farm

FIRST = datetime(2014, 1, 25, 23, 30, tzinfo=UTC)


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
