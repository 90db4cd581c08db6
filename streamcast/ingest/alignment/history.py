"""What an aligner needs to know of its site's stored history."""

from typing import Protocol

from streamcast.engine.events import Interval, OutagePlan


class History(Protocol):
    """Each gives None where there is no such thing."""

    def newest_end(self) -> int | None: ...

    def newest_value_end(self) -> int | None: ...

    def newest_issue(self) -> int | None: ...

    def newest_run(self) -> int | None: ...

    def newest_plan(self) -> OutagePlan | None: ...

    def interval_at(self, start: int) -> Interval | None: ...


class NoHistory:
    def _nothing(self, start: int = 0) -> None:
        return None

    newest_end = newest_value_end = newest_issue = newest_run = newest_plan = _nothing
    interval_at = _nothing
