"""Scores of published forecasts, against sums that are worked out here from the forecasts alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamcast.engine.forecast import Forecast, Outcome, Ramps, Status
from streamcast.engine.snapshot import EngineSnapshot
from streamcast.settings.config import SiteSettings
from streamcast.store.archive import Archive
from streamcast.store.record import Issued, Record, outcomes_after, store_outcomes
from streamcast.store.retention import prune
from streamcast.store.store import Store
from streamcast.times import DAY, HOUR, WEEK
from tests.support.daemon import site
from tests.support.farm import START

CAPACITY_KW = 1000.0


class Published:
    """A site whose forecast for a point is 100 kW plus its lead in hours, with made-up outcomes."""

    def __init__(self, store, step="1h", horizon="4h"):
        settings = SiteSettings(**site(capacity_kw=CAPACITY_KW, step=step))
        seconds = int(horizon[:-1]) * {"h": HOUR, "d": DAY}[horizon[-1]]
        self.settings = settings.model_copy(update={"horizon_seconds": seconds})
        self.store, self.step, self.archive = store, settings.step_seconds, Archive(store.path)
        self.record = Record(store, "north", self.settings)
        self.values = np.random.default_rng(0).integers(0, 400, 4000).astype(float)
        self.mean = self.settings.rounded(100 + self.settings.grid.lead_hours)

    def issue(self, first, end, feed=True, **providers):
        for row in range(first, end):
            time = START + row * self.step
            forecast = Forecast(
                time,
                Status.OK,
                self.mean,
                self.mean[:, None] + np.linspace(-90, 90, 7),
                ramps=Ramps(0.25, 0.5, 150, HOUR),
                edges=time + self.settings.grid.edges,
                providers={name: np.full(len(self.mean), kw) for name, kw in providers.items()},
            )
            if feed:
                self.record.observe(self.outcome(row - 1), time)
            self.record.add(
                Issued(time, 0, "{}", self.values[row - 1] if feed else np.nan), forecast
            )
            self.record.save()

    def outcome(self, row, factor=1):
        return Outcome(START + row * self.step, factor * self.values[row], CAPACITY_KW, True)

    def measure(self, rows, factor=1, imported=False):
        outcomes = [(0, self.outcome(row, factor)) for row in rows]
        store_outcomes(self.record, outcomes, imported)

    def prune(self):
        prune(self.record, 400 * DAY, WEEK)

    def scores(self, start=None, end=None):
        return self.archive.scores(self.settings, start, end)

    def snapshot(self, row):
        grid, end = self.settings.grid, START + row * self.step
        return self.record.scored(EngineSnapshot.unscored(grid.leads, end, np.empty(0), None))

    def nrmse(self, lead, rows):
        return np.sqrt(np.mean((self.mean[lead] - self.values[rows]) ** 2)) / CAPACITY_KW


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


def test_outcomes_score_the_same_in_any_order_and_only_once(tmp_path):
    with Store(tmp_path / "a") as one, Store(tmp_path / "b") as other:
        on_time, late = Published(one, "10min"), Published(other, "10min")
        on_time.issue(1, 101)
        late.record.observe = lambda *_: None
        late.issue(1, 101)
        for rows in np.random.default_rng(1).permutation(100).reshape(20, 5).tolist():
            late.measure(rows)
        late.measure(range(100), factor=2)
        assert_allclose(late.scores().errors.table, on_time.scores().errors.table, atol=1e-12)
        assert_allclose(late.scores().ramps.table, on_time.scores().ramps.table)
        assert on_time.scores().ramps.count.tolist() == [94, 94]
        assert on_time.scores().errors.nrmse[3] == pytest.approx(late.nrmse(3, range(4, 100)))


def test_forecasts_without_a_feed_wait_two_months_for_the_meter_and_have_no_skill(store):
    north = Published(store, horizon="12h")
    north.issue(0, 60 * 24, feed=False)
    north.prune()
    north.measure(range(30 * 24), imported=True)
    errors = north.scores().errors
    assert errors.count.tolist() == [30 * 24 - lead for lead in range(12)]
    assert errors.nrmse[5] == pytest.approx(north.nrmse(5, range(5, 30 * 24)))
    assert 0 < errors.coverage[5, 1] < 1
    assert np.isnan(errors.skill).all()


def test_only_an_import_corrects_the_scores_of_an_import(store):
    north = Published(store)
    north.issue(0, 48, feed=False, acme=50.0)
    north.measure(range(24), factor=0.001, imported=True)
    north.measure(range(24, 48))
    north.measure(range(24), imported=True)
    north.measure(range(24, 48), factor=2, imported=True)
    north.record = Record(store, "north", north.settings)  # as the daemon does after an import
    for errors in (north.scores().errors, north.snapshot(48).total):
        assert (errors.count[0], errors.nrmse[0]) == (48, pytest.approx(north.nrmse(0, range(48))))
    assert north.scores().league[0].samples == 48
    *_, (_, _, newest) = outcomes_after(north.record, 0, 999)
    assert newest == north.outcome(47, factor=2), "settlement follows the newest version"


def test_the_rolling_scores_are_of_the_past_week_and_take_in_late_outcomes(store):
    north = Published(store)
    north.issue(1, 250)
    north.issue(250, 300, feed=False)
    before = north.snapshot(299)
    assert (before.total.count[0], before.rolling.count[0]) == (248, 249 - 132)
    assert_allclose(before.forecast_for_newest, north.mean)
    north.record.observe(north.outcome(260), START + 299 * HOUR)
    north.record.save()
    assert north.snapshot(299).rolling.count[0] == before.rolling.count[0] + 1


def test_hourly_points_are_scored_against_the_hour_from_the_issues_on_the_hour(store):
    north = Published(store, "30min", "15d")
    north.issue(1, 241)
    hours = north.values[:240].reshape(-1, 2).mean(axis=1)
    errors = north.scores().errors
    assert errors.count[[0, 95, 96]].tolist() == [239, 144, 71]
    assert errors.bias[96] == pytest.approx(np.mean(north.mean[96] - hours[49:]) / CAPACITY_KW)
    far = north.archive.at_lead(north.settings, START, START + 20 * DAY, 10 * DAY)
    assert set((far.end - far.start).tolist()) == {HOUR}
    assert set(far.lead_seconds[:100].tolist()) == {10 * DAY}


def test_fixed_blocks_are_kept_as_long_as_the_scores(store):
    north = Published(store)
    north.issue(1, 4 * 24)
    blocks = [("north", "s", START + day * DAY, "{}") for day in range(4)]
    store.write_each("INSERT INTO schedule_blocks VALUES (?, ?, ?, ?)", blocks)
    prune(north.record, 2 * DAY, WEEK)
    assert store.query("SELECT * FROM schedule_blocks") == blocks[2:]


def test_scored_forecasts_are_thinned_out_and_still_show_a_past_miss(store):
    north = Published(store, horizon="38h")
    north.issue(1, 20 * 24)
    rows, scores = store.query("SELECT count(*) FROM points")[0][0], north.scores()
    north.prune()
    assert store.query("SELECT count(*) FROM points")[0][0] < 0.55 * rows
    assert_allclose(north.scores().errors.table, scores.errors.table)
    old, recent = (
        north.archive.at_lead(north.settings, START + day * DAY, START + (day + 1) * DAY, DAY)
        for day in (3, 18)
    )
    assert old.start.tolist() == list(range(START + 3 * DAY, START + 4 * DAY, HOUR))
    assert (old.lead_seconds.min(), old.lead_seconds.max()) == (DAY, DAY + 5 * HOUR)
    assert_allclose(old.values[:, 0], 100 + old.lead_seconds / HOUR)
    assert set(recent.lead_seconds.tolist()) == {DAY}
    measured = north.archive.measured(north.settings, START + 3 * DAY, START + 4 * DAY)
    assert measured.values.tolist() == north.values[72:96].tolist()
    assert north.archive.stored_period(north.settings) == (START, START + (479 + 38) * HOUR)


def test_the_league_of_a_period_has_each_provider_on_its_own_targets(store):
    north = Published(store)
    north.issue(1, 100, acme=900.0)
    north.issue(100, 200, acme=900.0, best=200.0)
    best, acme = north.scores(START + 50 * HOUR, START + 151 * HOUR).league[:2]
    assert (best.provider, best.samples, acme.samples) == ("best", 51, 101)
    assert best.nrmse == pytest.approx(north.nrmse(0, range(100, 151)))
    assert acme.provider_nrmse == pytest.approx(
        np.sqrt(np.mean((900 - north.values[50:151]) ** 2)) / CAPACITY_KW
    )
    assert (best.better, acme.better) == ("provider", "streamcast")
    north.snapshot(199)
    assert [row.provider for row in north.record.league] == ["best", "acme"] * 2


def test_damaged_points_and_sums_spoil_only_themselves(store):
    north = Published(store)
    north.issue(1, 10)
    with store.transaction() as database:
        database.execute(
            "UPDATE points SET numbers = x'00' WHERE issued_at = ?", (START + 9 * HOUR,)
        )
        database.execute("UPDATE scores SET sums = x'00', league = '['")
    north.issue(10, 12)
    assert north.scores().errors.count.tolist() == [1, 1, 2, 2]
