"""What a route answers from."""

from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from typing import Annotated, Any, TypeVar

from fastapi import Depends, HTTPException, Path, Request

from streamcast.engine.schedules.book import ScheduleView
from streamcast.settings.metrics import MetricsSettings
from streamcast.store.archive import Archive
from streamcast.web.replies import Refusal
from streamcast.web.snapshot import DaemonSnapshot, SiteSnapshot
from streamcast.web.work_queue import WorkQueue

T = TypeVar("T")

SITES_PATH = "/api/v1/sites"
REFUSALS: dict[int | str, dict[str, Any]] = {
    404: {"model": Refusal, "description": "It does not exist, or not yet."},
    422: {"model": Refusal, "description": "A parameter is wrong."},
}


@dataclass(frozen=True, slots=True)
class Backend:
    queue: WorkQueue
    health_queue: WorkQueue
    """So that a health check waits behind no download or scrape."""
    archive: Archive | None
    settings: Callable[[], MetricsSettings]

    async def read_site(self, name: str, work: Callable[[SiteSnapshot], T]) -> T:
        def find(snapshot: DaemonSnapshot) -> SiteSnapshot:
            if site := snapshot.site(name):
                return site
            raise not_found(f"There is no site {name!r}. {SITES_PATH} lists them.")

        return await self.queue.read(lambda snapshot: work(find(snapshot)))


def find_schedule(site: SiteSnapshot, name: str) -> ScheduleView:
    for schedule in site.schedules:
        if schedule.settings.id == name:
            return schedule
    raise not_found(f"{site.id!r} has no schedule {name!r}. {SITES_PATH} lists those it has.")


def not_found(detail: str) -> HTTPException:
    return HTTPException(HTTPStatus.NOT_FOUND, detail)


async def _backend(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


GivenBackend = Annotated[Backend, Depends(_backend)]
SiteId = Annotated[str, Path(alias="id", description="A site's or a portfolio's, percent-encoded.")]
