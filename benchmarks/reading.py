"""CPU time and memory of reading files, beside another checkout's in the same run."""

import argparse
import json
import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

YEAR_ROWS = 52_560
START = datetime.fromisoformat("2014-01-01")
MEASURE = """
import json, resource, sys
from pathlib import Path
from streamcast.ingest.files import ReadOptions, read_history
from streamcast.ingest.weather.files import read_weather_files

def used():
    own, child = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    seconds = sum(one.ru_utime + one.ru_stime for one in (own, child))
    status = Path("/proc/self/status").read_text()
    return seconds, int(status.partition("VmHWM:")[2].split()[0]) / 1024

path, before = Path(sys.argv[1]), used()
read = read_weather_files if "weather" in path.name else read_history
read([path], ReadOptions(timezone="Europe/Berlin" if "german" in path.name else "UTC"))
print(json.dumps([after - first for after, first in zip(used(), before)]))
"""


def readings(rows):
    power_kw = np.random.default_rng(0).uniform(-10, 8200, rows).round(2).tolist()
    return [(START + timedelta(minutes=10 * at), kw) for at, kw in enumerate(power_kw)]


def plain(years):
    rows = readings(years * YEAR_ROWS)
    return ["timestamp,power_kw", *(f"{time.isoformat()}Z,{kw}" for time, kw in rows)]


def german():
    rows = [(time, f"{kw}".replace(".", ",")) for time, kw in readings(5 * YEAR_ROWS)]
    lines = (f"{time:%d.%m.%Y;%H:%M};{kw}" for time, kw in rows if time.hour != 2)
    return ["Datum;Uhrzeit;Leistung (kW)", *lines]


def turbines():
    rows = readings(YEAR_ROWS)
    lines = (f"T{one},{time},{kw + one:.2f},7.5,3" for time, kw in rows for one in range(10))
    return ["turbine,time,power_kw,wind,pitch", *lines]


def wide():
    others = "".join(f",{column}.25" for column in range(100))
    header = "time,power_kw" + "".join(f",signal {column}" for column in range(100))
    return [header, *(f"{time},{kw}{others}" for time, kw in readings(YEAR_ROWS))]


def weather():
    runs = [START + timedelta(hours=6 * run) for run in range(4 * 365)]
    lines = (
        f"{run.isoformat()}Z,{(run + timedelta(hours=lead)).isoformat()}Z,{lead % 23}.5,{lead}"
        for run in runs
        for lead in range(120)
    )
    return ["issued_at,valid_at,wind_ms,direction_deg", *lines]


def write_files(folder):
    import openpyxl

    tables = {"1 year": lambda: plain(1), "10 years": lambda: plain(10)}
    for name, lines in (
        tables | {one.__name__: one for one in (german, turbines, wide, weather)}
    ).items():
        (path := folder / f"{name}.csv").write_text("\n".join(lines()))
        yield path
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in [("time", "kW"), *readings(YEAR_ROWS)]:
        sheet.append(row)
    book.save(path := folder / "1 year.xlsx")
    yield path


def measure(checkout, path):
    """CPU seconds, and the rise of this process's peak memory in MiB."""
    command = [sys.executable, "-c", MEASURE, path]
    return json.loads(
        subprocess.run(command, cwd=checkout, stdout=subprocess.PIPE, check=True).stdout
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", nargs="*", metavar="OTHER_CHECKOUT")
    others = parser.parse_args().others
    with tempfile.TemporaryDirectory() as folder:
        for path in write_files(Path(folder)):
            seconds, mib = measure(Path(__file__).parents[1], path)
            line = f"{path.name:14} {seconds:5.2f} s {mib:4.0f} MiB"
            for other_seconds, other_mib in (measure(other, path) for other in others):
                line += (
                    f"   {other_seconds / seconds:4.1f} times as fast, in {mib / other_mib:4.0%}"
                )
            print(line)


if __name__ == "__main__":
    main()
