"""How often a sound feed is suspected, and how soon each fault is noticed and then cleared.

Only the diagnosis runs. Each fault is put into each series at evenly spread times, for three days.
Hours are those in which the farm gives over 5% of its capacity, since a calm hides any factor.
"""

import copy
import time
from dataclasses import replace
from math import nan

import numpy as np

from benchmarks.farms import WIND_COLUMN, arguments, print_heading, print_row
from streamcast.engine.diagnosis import Diagnosis
from streamcast.engine.forecast import Reason
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.settings import ForecastSettings
from streamcast.ingest.plausibility import is_plausible_power
from streamcast.ingest.series import intervals
from streamcast.times import DAY, HOUR, format_duration

FAULT_SECONDS = 3 * DAY
PRODUCING_SHARE = 0.05


def counted_mwh(power_kw, step):
    return np.nancumsum(power_kw.clip(0)) * step / HOUR / 1000


def counted_daily_kwh(power_kw, step):
    days = np.array_split(power_kw, FAULT_SECONDS // DAY)
    return np.concatenate([1000 * counted_mwh(day, step) for day in days])


FAULTS = {
    "MW for kW": lambda kw, step, capacity: kw / 1000,
    "a hundredth": lambda kw, step, capacity: kw / 100,
    "a tenth": lambda kw, step, capacity: kw / 10,
    "a third": lambda kw, step, capacity: kw / 3,
    "twice": lambda kw, step, capacity: kw * 2,
    "ten times": lambda kw, step, capacity: kw * 10,
    "W for kW": lambda kw, step, capacity: kw * 1000,
    "the wrong sign": lambda kw, step, capacity: -kw,
    "a counter in MWh": lambda kw, step, capacity: capacity / 2 + counted_mwh(kw, step),
    "a daily counter in kWh": lambda kw, step, capacity: counted_daily_kwh(kw, step),
    "a register's limit": lambda kw, step, capacity: np.full(len(kw), 6553.5),
    "frozen": lambda kw, step, capacity: np.full(len(kw), 0.4321 * capacity),
}


class Site:
    def __init__(self, farm, with_wind):
        series = farm.read(
            power_column="power_kw",
            wind_column=WIND_COLUMN if with_wind else None,
            available_column="available_kw",
            curtailed_column="curtailed",
            skip_absent_columns=True,
        )
        self.name, self.capacity_kw, self.step = farm.name, farm.capacity_kw, series.step_seconds
        self.settings = ForecastSettings(
            capacity_kw=farm.capacity_kw, step=format_duration(self.step)
        )
        self.intervals = list(intervals(series, self.step, farm.capacity_kw))

    def suspected(self, diagnosis, stretch):
        verdicts = (diagnosis.judge(one, self.held(one)) for one in stretch)
        return np.array([verdict.reason is Reason.SUSPECT_FEED for verdict in verdicts])

    def held(self, interval):
        if not interval.available < self.capacity_kw:
            return None
        share = np.array([interval.available / self.capacity_kw])
        return replace(Restrictions.none(1), available=share)

    def with_fault(self, stretch, fault):
        """As the intake passes it on."""
        sent = fault(np.array([one.value for one in stretch]), self.step, self.capacity_kw)
        return [
            replace(one, value=kw)
            if is_plausible_power(kw, self.capacity_kw)
            else replace(one, value=nan, refused=kw)
            for one, kw in zip(stretch, sent.tolist(), strict=True)
        ]

    def trials(self, count, is_new):
        """For each fault and start: hours to notice, hours to clear, and the share let through."""
        length, hours = FAULT_SECONDS // self.step, self.step / HOUR
        sound, done = Diagnosis(self.settings), 0
        for first in np.linspace(length, len(self.intervals) - 2 * length, count, dtype=int):
            if not is_new:
                self.suspected(sound, self.intervals[done:first])
            during = self.intervals[first : first + length]
            after, done = self.intervals[first + length : first + 2 * length], first
            producing, later = self.producing(during), self.producing(after)
            for name, fault in FAULTS.items() if producing.any() else ():
                diagnosis = copy.deepcopy(sound)
                caught = self.suspected(diagnosis, self.with_fault(during, fault))
                cleared = ~self.suspected(diagnosis, after)
                missed = (producing & ~caught).sum() / producing.sum()
                noticing, clearing = count_until(caught, producing), count_until(cleared, later)
                yield name, noticing * hours, clearing * hours, missed

    def producing(self, stretch):
        return np.array([one.value > PRODUCING_SHARE * self.capacity_kw for one in stretch])


def count_until(flags, counted):
    return counted[: flags.argmax() + 1].sum() if flags.any() else np.inf


def print_false_alarms(sites):
    print_heading("series", "intervals", "suspected, %", "µs an interval")
    for site in sites:
        began = time.process_time()
        suspected = site.suspected(Diagnosis(site.settings), site.intervals)
        micros = 1e6 * (time.process_time() - began) / len(suspected)
        print_row(site.name, len(suspected), 100 * suspected.mean(), micros)


def print_faults(title, sites, count, is_new):
    results = {name: [] for name in FAULTS}
    for site in sites:
        for name, *result in site.trials(count, is_new):
            results[name].append(result)
    times = (f"{what}, h: {rank}" for what in ("noticed", "cleared") for rank in ("median", "90%"))
    print_heading(title, *times, "producing intervals let through, %")
    for name, rows in results.items():
        *hours, missed = np.array(rows).T
        ranks = np.quantile(hours, [0.5, 0.9], axis=1, method="higher").T.ravel().tolist()
        print_row(name, *ranks, 100 * missed.mean())


def main():
    parser = arguments(__doc__, parallel=False)
    parser.add_argument("--trials", type=int, default=12, help="for each fault and series")
    parser.add_argument("--wind", action="store_true", help="give the measured wind speed too")
    args = parser.parse_args()
    sites = [Site(farm, args.wind) for farm in args.farms]
    print_false_alarms(sites)
    if args.trials:
        print_faults("after a sound feed", sites, args.trials, is_new=False)
        print_faults("from the first reading", sites, args.trials, is_new=True)


if __name__ == "__main__":
    main()
