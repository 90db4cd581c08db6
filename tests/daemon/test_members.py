"""When a portfolio stops waiting for its members, on the wall clock."""

from types import SimpleNamespace

import pytest

from streamcast.daemon import portfolios
from streamcast.daemon.forecasts import encode_message
from streamcast.engine.site import SiteEngine
from streamcast.settings.config import Settings
from streamcast.store.record import Issued, store_forecasts
from streamcast.store.store import SiteWriter, Store
from tests.support.daemon import site
from tests.support.engines import as_intervals, feed

SETTINGS = Settings(
    sites=[site(name, model="persistence") for name in ("north", "south")],
    portfolios=[{"id": "coast", "sites": ["north", "south"]}],
)
[COAST] = SETTINGS.portfolio_sites()


@pytest.mark.parametrize("follows", [True, False])
def test_members_that_are_all_late_get_a_moment_from_the_first(tmp_path, monkeypatch, follows):
    [forecast] = feed(SiteEngine(SETTINGS.sites[0]), as_intervals([1000]))
    clock = SimpleNamespace(now=forecast.issued_at + COAST.grace + 60)
    clock.time = clock.monotonic = lambda: clock.now
    monkeypatch.setattr(portfolios, "time", clock)
    with Store(tmp_path) as store:
        gathering = portfolios.Members(store, COAST, "wall", after=0)

        def publish(member):
            issued = Issued(forecast.issued_at, 1, encode_message(forecast, member))
            store_forecasts(SiteWriter(store, member.id, member), [issued])
            gathering.read()

        publish(SETTINGS.sites[0])
        assert (gathering.take(), gathering.wait_seconds) == (None, 5)
        if follows:
            publish(SETTINGS.sites[1])
        else:
            clock.now += 5
        assert [*gathering.take()[1]] == (["north", "south"] if follows else ["north"])
