from math import nan

from streamcast.engine.events import Interval
from streamcast.settings.config import Settings
from streamcast.store.archive import Archive
from streamcast.store.journal import Journal
from streamcast.store.store import Store
from tests.support.daemon import site


def test_a_portfolios_history_is_the_sum_of_its_members_where_all_have_a_value(tmp_path):
    settings = Settings(
        sites=[site(), site("south")], portfolios=[{"id": "coast", "sites": ["north", "south"]}]
    )
    with Store(tmp_path) as store:
        for member, values in zip(settings.sites, ([1, 2, 3, 4], [10, nan, 30]), strict=True):
            intervals = [Interval(600 * n, float(kw)) for n, kw in enumerate(values)]
            Journal(store, member.id, member).append(intervals, now=None)
        history = Archive(store.path).history(settings.portfolio_sites()[0], None, None)
        assert [kw for _, kw in history.rows] == [11, None, 33, None]
