"""The routes that tell how each site stands at this moment, as JSON."""

import math
import time
from collections.abc import Iterator
from typing import Annotated, Any

from fastapi import APIRouter, Query
from starlette.responses import JSONResponse, Response, StreamingResponse

from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.schedules.export import BLOCK_COLUMNS, block_row
from streamcast.engine.scores import BANDS, ErrorSums
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.store.archive import Listing
from streamcast.times import format_time
from streamcast.web import replies
from streamcast.web.backend import (
    REFUSALS,
    SITES_PATH,
    GivenBackend,
    SiteId,
    find_schedule,
    not_found,
)
from streamcast.web.downloads import AS_CSV, JsonOnly, JsonOrCsv, csv_reply, json_list
from streamcast.web.problems import site_problems
from streamcast.web.schedules import newest_blocks
from streamcast.web.snapshot import DaemonSnapshot, SiteSnapshot

router = APIRouter(prefix=SITES_PATH, tags=["sites"])

AskedJson = Annotated[JsonOnly, Query()]
AskedFormat = Annotated[JsonOrCsv, Query()]

_POINT_COLUMNS = ("start", "mean", *QUANTILE_NAMES)


@router.get("", response_model=list[replies.SiteReply], responses={422: REFUSALS[422]})
async def sites(backend: GivenBackend, asked: AskedJson) -> Response:
    """Every site and portfolio, in the order of the settings."""
    texts = await backend.queue.read(lambda snapshot: json_list(_sites(snapshot)))
    return StreamingResponse(await backend.queue.stream(texts), media_type="application/json")


@router.get("/{id}/forecast", response_model=replies.ForecastMessage, responses=REFUSALS | AS_CSV)
async def forecast(backend: GivenBackend, name: SiteId, asked: AskedFormat) -> Response:
    """The newest forecast message, as on MQTT; or its points as CSV."""

    def reply(site: SiteSnapshot) -> Response:
        message = _forecast(site)
        if asked.format == "json":
            return JSONResponse(message)
        rows = (
            (message["issued_at"], *(point[key] for key in _POINT_COLUMNS))
            for point in message["points"]
        )
        return csv_reply(Listing(("issued_at", *_POINT_COLUMNS), rows), name, "forecast")

    return await backend.read_site(name, reply)


@router.get("/{id}/scores", response_model=replies.Scores, responses=REFUSALS)
async def scores(backend: GivenBackend, name: SiteId, asked: AskedJson) -> Response:
    """Live accuracy by lead."""
    return await backend.read_site(name, lambda site: JSONResponse(_scores(site)))


@router.get(
    "/{id}/schedules/{schedule}",
    response_model=replies.ScheduleMessage,
    responses=REFUSALS | AS_CSV,
)
async def schedule(
    backend: GivenBackend, name: SiteId, schedule: str, asked: AskedFormat
) -> Response:
    """The newest schedule message, as on MQTT; or its blocks as CSV."""

    def reply(site: SiteSnapshot) -> Response:
        found = find_schedule(site, schedule)
        if found.message is None:
            raise not_found(
                f"Schedule {schedule!r} has no blocks yet. They come at its first gate."
            )
        if asked.format == "json":
            return JSONResponse(found.message)
        blocks = Listing(BLOCK_COLUMNS, map(block_row, newest_blocks(found)))
        return csv_reply(blocks, name, schedule)

    return await backend.read_site(name, reply)


def _sites(snapshot: DaemonSnapshot) -> Iterator[dict[str, Any]]:
    now = time.time()
    for site in snapshot.sites:
        yield {
            "id": site.id,
            "status": site.status,
            "reasons": site.forecast.reasons if site.forecast else [],
            "issued_at": site.forecast and format_time(site.forecast.issued_at),
            "unit": site.settings.unit,
            "capacity_kw": site.settings.capacity_kw,
            "step_seconds": site.settings.step_seconds,
            "horizon_seconds": site.settings.horizon_seconds,
            "timezone": str(site.zone),
            "schedules": [schedule.settings.id for schedule in site.schedules],
            "members": [*site.settings.members_kw]
            if isinstance(site.settings, PortfolioSite)
            else [],
            "problems": [
                problem._asdict() | {"severity": problem.severity.name.lower()}
                for problem in site_problems(site, snapshot.clock, now)
            ],
        }


def _forecast(site: SiteSnapshot) -> dict[str, Any]:
    if site.forecast is None:
        detail = f"{site.id!r} has no forecast yet. It comes with the first complete interval."
        raise not_found(detail)
    return site.forecast.message(site.id, site.settings)


def _scores(site: SiteSnapshot) -> dict[str, Any]:
    view, step = site.engine, site.settings.step_seconds
    return {
        "site": site.id,
        "leads": _by_lead(view.rolling, step) if view else [],
        "all_time": _by_lead(view.total, step) if view else [],
        "schedules": [
            {
                "id": schedule.settings.id,
                "past_week": schedule.rolling._asdict(),
                "all_time": schedule.total._asdict(),
                "missed_gates": schedule.missed_gates,
            }
            for schedule in site.schedules
        ],
    }


def _by_lead(sums: ErrorSums, step_seconds: int) -> list[dict[str, Any]]:
    names = ("nmae", "nrmse", "bias", "persistence_nmae", "persistence_nrmse", "skill")
    columns, coverage = {name: getattr(sums, name) for name in names}, sums.coverage
    return [
        {"lead_seconds": (lead + 1) * step_seconds, "count": round(count)}
        | {name: _known(column[lead]) for name, column in columns.items()}
        | {"coverage": {f"{b:g}": _known(c) for b, c in zip(BANDS, coverage[lead], strict=True)}}
        for lead, count in enumerate(sums.count.tolist())
    ]


def _known(score: float) -> float | None:
    return float(score) if math.isfinite(score) else None
