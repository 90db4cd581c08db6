"""Overlapping runs of two weather models for the bundled farm: its wind, plus noise."""

import numpy as np

from streamcast.times import DAY, HOUR, format_time
from tests.support import farm

STEPS_PER_HOUR = HOUR // farm.STEP


def hourly_power_kw(days):
    return farm.power_kw(days).reshape(-1, STEPS_PER_HOUR).mean(axis=1).round(1)


def messages(days):
    """In order of issue time. One model's runs come on the hour, the other's between hours."""
    generator = np.random.default_rng(0)
    wind_ms = farm.wind_ms(days + 2)[::STEPS_PER_HOUR]
    runs = []
    for source, delay, spacing in (("fine", 0, 1), ("coarse", 5 * HOUR + 1200, 3)):
        for start in range(0, days * DAY, 12 * HOUR):
            hours = start // HOUR + np.arange(0, 37, spacing)
            noisy = np.abs(np.nan_to_num(wind_ms[hours]) + generator.normal(0, 0.7, len(hours)))
            run = {
                "issued_at": farm.START + start + delay,
                "source": source,
                "valid_at": (farm.START + hours * HOUR).tolist(),
                "wind_ms": noisy.round(2).tolist(),
                "direction_deg": generator.integers(180, 300, len(hours)).tolist(),
            }
            runs.append(run)
    return sorted(runs, key=lambda run: run["issued_at"])


def write_runs(path, runs):
    rows = (
        f"{format_time(run['issued_at'])},{format_time(time)},{run['source']},{wind},{direction}\n"
        for run in runs
        for time, wind, direction in zip(
            run["valid_at"], run["wind_ms"], run["direction_deg"], strict=True
        )
    )
    path.write_text("issued_at,valid_at,source,wind_ms,direction_deg\n" + "".join(rows))
    return str(path)


def write_power(path, power_kw):
    rows = (f"{format_time(farm.START + n * HOUR)},{kw}\n" for n, kw in enumerate(power_kw))
    path.write_text("timestamp,power_kw\n" + "".join(rows))
    return str(path)
