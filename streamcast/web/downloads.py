"""The routes that give a period from the database, streamed as JSON or CSV."""

import json
import math
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, date, datetime
from typing import Annotated, Any, Literal, Self
from urllib.parse import quote

from fastapi import APIRouter, Query
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from starlette.responses import Response, StreamingResponse

from streamcast.store.archive import Archive, Listing, csv_lines
from streamcast.web import replies
from streamcast.web.backend import (
    REFUSALS,
    SITES_PATH,
    Backend,
    GivenBackend,
    SiteId,
    find_schedule,
    not_found,
)
from streamcast.web.snapshot import SiteSnapshot

router = APIRouter(prefix=SITES_PATH, tags=["sites"])

AS_CSV: dict[int | str, dict[str, Any]] = {
    200: {"content": {"text/csv": {"schema": {"type": "string"}}}}
}

_RESPONSES = {
    **REFUSALS,
    **AS_CSV,
    503: {"model": replies.Refusal, "description": "The database cannot be read."},
}
_TIME_ADVICE = "write a time with its zone, like 2026-01-01T00:00:00Z; in a URL, + is %2B"


def _moment(text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text[:40]!r} is not a time; {_TIME_ADVICE}") from None
    if moment.tzinfo:
        return moment
    try:
        date.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text[:40]!r} has no zone; {_TIME_ADVICE}") from None
    return moment.replace(tzinfo=UTC)


class Parameters(BaseModel):
    # A misspelt `from` would otherwise give the whole history without a word.
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class JsonOnly(Parameters):
    format: Literal["json"] = "json"


class JsonOrCsv(Parameters):
    format: Literal["json", "csv"] = "json"
    """CSV has the columns of `streamcast export`."""


class Download(JsonOrCsv):
    start: Annotated[datetime | None, BeforeValidator(_moment)] = Field(None, alias="from")
    """The period's start, which it includes. A date alone means midnight UTC."""
    end: Annotated[datetime | None, BeforeValidator(_moment)] = Field(None, alias="to")
    """The period's end, which it excludes."""

    @property
    def period(self) -> tuple[int | None, int | None]:
        start, end = (math.ceil(at.timestamp()) if at else None for at in (self.start, self.end))
        return start, end

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError("`from` is after `to`; swap them")
        return self


Asked = Annotated[Download, Query()]


@router.get("/{id}/history", response_model=list[replies.MeasuredInterval], responses=_RESPONSES)
async def history(backend: GivenBackend, name: SiteId, asked: Asked) -> Response:
    """The measured intervals that start in the period, oldest first. Streamed."""

    def texts(archive: Archive, site: SiteSnapshot) -> Iterator[str]:
        return _formatted(archive.history(site.settings, *asked.period), asked)

    return await _download(backend, name, "history", asked, texts)


@router.get("/{id}/forecasts", response_model=list[replies.ForecastMessage], responses=_RESPONSES)
async def forecasts(backend: GivenBackend, name: SiteId, asked: Asked) -> Response:
    """The forecasts that were issued in the period, oldest first. Streamed."""

    def texts(archive: Archive, site: SiteSnapshot) -> Iterator[str]:
        if asked.format == "csv":
            return csv_lines(archive.forecasts(site.id, *asked.period))
        return json_list(archive.messages(site.id, *asked.period))

    return await _download(backend, name, "forecasts", asked, texts)


@router.get(
    "/{id}/schedules/{schedule}/blocks",
    response_model=list[replies.FixedBlock],
    responses=_RESPONSES,
)
async def blocks(backend: GivenBackend, name: SiteId, schedule: str, asked: Asked) -> Response:
    """The schedule's fixed blocks that start in the period, oldest first. Streamed."""

    def texts(archive: Archive, site: SiteSnapshot) -> Iterator[str]:
        find_schedule(site, schedule)
        return _formatted(archive.schedules(site.id, schedule, *asked.period), asked)

    return await _download(backend, name, f"{schedule}-blocks", asked, texts)


def attachment(site: str, what: str) -> dict[str, str]:
    """The header that has a browser save a CSV."""
    file_name = quote(f"{site}-{what}.csv", safe="")
    return {"Content-Disposition": f"attachment; filename*=UTF-8''{file_name}"}


def csv_reply(table: Listing, site: str, what: str) -> Response:
    return Response(
        "".join(csv_lines(table)), headers=attachment(site, what), media_type="text/csv"
    )


def json_list(items: Iterable[dict[str, Any]]) -> Iterator[str]:
    encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
    yield "["
    for index, item in enumerate(items):
        yield f",\n{encode(item)}" if index else encode(item)
    yield "]\n"


def _formatted(table: Listing, asked: Download) -> Iterator[str]:
    if asked.format == "csv":
        return csv_lines(table)
    return json_list(dict(zip(table.columns, row, strict=True)) for row in table.rows)


async def _download(
    backend: Backend,
    name: str,
    what: str,
    asked: Download,
    texts: Callable[[Archive, SiteSnapshot], Iterator[str]],
) -> Response:
    if (archive := backend.archive) is None:
        raise not_found("This server has no database.")
    pieces = await backend.queue.stream(
        await backend.read_site(name, lambda site: texts(archive, site))
    )
    if asked.format == "json":
        return StreamingResponse(pieces, media_type="application/json")
    return StreamingResponse(pieces, headers=attachment(name, what), media_type="text/csv")
