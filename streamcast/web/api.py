"""The API: how each site stands now, and any period from the database, as JSON or CSV."""

import json
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from datetime import UTC, date, datetime
from functools import partial
from typing import Annotated, Any, Literal, Self, TypeVar
from urllib.parse import quote

from fastapi import APIRouter, Depends, Path, Query, Request
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator
from starlette.responses import JSONResponse, Response, StreamingResponse

from streamcast.engine import scenarios as sampler
from streamcast.engine.forecast import Forecast
from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.schedules.book import ScheduleSnapshot
from streamcast.engine.schedules.export import BLOCK_COLUMNS, UPLOAD_COLUMNS, block_row, upload_rows
from streamcast.engine.scores import BANDS, ErrorSums, LeagueRow
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.store.archive import Archive, Listing, csv_lines
from streamcast.store.schedules import fixed_blocks, settled_blocks
from streamcast.times import format_time, parse_duration
from streamcast.web import replies
from streamcast.web.backend import SITES_PATH, Backend, GivenBackend, not_found
from streamcast.web.problems import site_problems
from streamcast.web.snapshot import DaemonSnapshot, SiteSnapshot, blocks_of

Handler = TypeVar("Handler", bound=Callable[..., Awaitable[Response]])

router = APIRouter(
    prefix=SITES_PATH,
    tags=["sites"],
    responses={
        404: {"description": "It does not exist, or not yet.", "content": replies.REFUSAL},
        422: {"description": "A parameter is wrong.", "content": replies.REFUSAL},
    },
)

_POINT_COLUMNS = ("start", "mean", *QUANTILE_NAMES)
_MOST_SCENARIOS = 1000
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


class Period(Parameters):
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


class Download(Period, JsonOrCsv):
    pass


class JsonPeriod(Period, JsonOnly):
    pass


class Window(JsonPeriod):
    length: str = Field(examples=["8h"])
    """How long the stop lasts."""

    @field_validator("length")
    @classmethod
    def _check_length(cls, length: str) -> str:
        parse_duration(length)
        return length


class Count(JsonOnly):
    count: int = Field(50, ge=1, le=_MOST_SCENARIOS)
    """How many paths to draw."""


class Day(Parameters):
    format: Literal["csv"] = "csv"
    day: Annotated[date, BeforeValidator(date.fromisoformat)]
    """The day of delivery, in the schedule's time zone."""

    @field_validator("day")
    @classmethod
    def _check_year(cls, day: date) -> date:
        if not 1970 < day.year < 9999:
            raise ValueError("give a day of our times, like 2026-01-02")
        return day


class CsvResponse(Response):
    media_type = "text/csv"


async def _is_csv(request: Request) -> bool:
    is_csv_route = request.scope["route"].response_class is CsvResponse
    return is_csv_route or request.query_params.get("format") == "csv"


SiteId = Annotated[str, Path(alias="id", description="A site's or a portfolio's, percent-encoded.")]
AskedJson = Annotated[JsonOnly, Query()]
AskedFormat = Annotated[JsonOrCsv, Query()]
AskedPeriod = Annotated[Download, Query()]
IsCsv = Annotated[bool, Depends(_is_csv)]


def _json_and_csv(path: str, model: Any) -> Callable[[Handler], Handler]:
    """A route, and its twin under /csv."""

    def add(handler: Handler) -> Handler:
        router.get(path, response_model=model)(handler)
        name = f"{handler.__name__}_csv"
        router.get(f"{path}/csv", name=name, response_class=CsvResponse)(handler)
        return handler

    return add


@router.get("", response_model=list[replies.SiteReply])
async def sites(backend: GivenBackend, asked: AskedJson) -> Response:
    """Every site and portfolio, in the order of the settings."""
    texts = await backend.queue.read(lambda snapshot: _json_list(_sites(snapshot)))
    return StreamingResponse(await backend.queue.stream(texts), media_type="application/json")


@_json_and_csv("/{id}/forecast", replies.ForecastMessage)
async def forecast(
    backend: GivenBackend, name: SiteId, asked: AskedFormat, is_csv: IsCsv
) -> Response:
    """The newest forecast message, as on MQTT; or its points as CSV."""

    def reply(site: SiteSnapshot) -> Response:
        message = _forecast(site).message(site.id, site.settings)
        if not is_csv:
            return JSONResponse(message)
        rows = (
            (message["issued_at"], *(point[key] for key in _POINT_COLUMNS))
            for point in message["points"]
        )
        return _csv_reply(Listing(("issued_at", *_POINT_COLUMNS), rows), name, "forecast")

    return await backend.read_site(name, reply)


@router.get("/{id}/scenarios", response_model=replies.Scenarios)
async def scenarios(
    backend: GivenBackend, name: SiteId, asked: Annotated[Count, Query()]
) -> Response:
    """Equally likely paths through the newest forecast. The same forecast gives the same ones."""

    def reply(site: SiteSnapshot) -> Response:
        forecast = _with_points(site)
        paths = sampler.scenarios(forecast, site.settings.capacity, asked.count)
        times = [format_time(edge) for edge in forecast.edges.tolist()]
        points = {"unit": site.settings.unit, "start": times[:-1], "end": times[1:]}
        drawn = {"scenarios": paths.round(2).tolist()}
        return JSONResponse(_heading(site, forecast) | points | drawn)

    return await backend.read_site(name, reply)


@router.get("/{id}/energy", response_model=replies.Energy)
async def energy(
    backend: GivenBackend, name: SiteId, asked: Annotated[JsonPeriod, Query()]
) -> Response:
    """The energy of a coming period; by default, of the whole forecast."""

    def reply(site: SiteSnapshot) -> Response:
        forecast = _of_power(site)
        found = sampler.energy(forecast, site.settings.capacity, *asked.period)
        return JSONResponse(_heading(site, forecast) | found.message())

    return await backend.read_site(name, reply)


@router.get("/{id}/calmest-window", response_model=replies.Energy)
async def calmest_window(
    backend: GivenBackend, name: SiteId, asked: Annotated[Window, Query()]
) -> Response:
    """When in a coming period a stop loses least, with the energy that it puts at risk."""

    def reply(site: SiteSnapshot) -> Response:
        forecast, capacity = _of_power(site), site.settings.capacity
        found = sampler.calmest_window(
            forecast, capacity, parse_duration(asked.length), *asked.period
        )
        return JSONResponse(_heading(site, forecast) | found.message())

    return await backend.read_site(name, reply)


@router.get("/{id}/scores", response_model=replies.Scores)
async def scores(
    backend: GivenBackend, name: SiteId, asked: Annotated[JsonPeriod, Query()]
) -> Response:
    """Accuracy by lead, money and the providers' league. With `from` or `to`, also of a period."""

    def reply(site: SiteSnapshot) -> Response:
        is_asked = asked.start or asked.end
        period = _period_scores(_archive(backend), site, *asked.period) if is_asked else None
        return JSONResponse(_scores(site) | {"period": period})

    return await backend.read_site(name, reply)


@_json_and_csv("/{id}/schedules/{schedule}", replies.ScheduleMessage)
async def schedule(
    backend: GivenBackend, name: SiteId, schedule: str, asked: AskedFormat, is_csv: IsCsv
) -> Response:
    """The newest schedule message, as on MQTT; or its blocks as CSV."""

    def reply(site: SiteSnapshot) -> Response:
        found = _find_schedule(site, schedule)
        if found.message is None:
            raise not_found(
                f"Schedule {schedule!r} has no blocks yet. They come at its first gate."
            )
        return _blocks_reply(found.message, is_csv, name, schedule)

    return await backend.read_site(name, reply)


@_json_and_csv("/{id}/schedules/{schedule}/draft", replies.ScheduleMessage)
async def draft(
    backend: GivenBackend, name: SiteId, schedule: str, asked: AskedFormat, is_csv: IsCsv
) -> Response:
    """What the next gate would fix now, as on MQTT; or its blocks as CSV."""

    def reply(site: SiteSnapshot) -> Response:
        if (message := _find_schedule(site, schedule).draft) is None:
            raise not_found(f"Schedule {schedule!r} has no draft yet. It comes with a forecast.")
        return _blocks_reply(message, is_csv, name, f"{schedule}-draft")

    return await backend.read_site(name, reply)


@router.get("/{id}/schedules/{schedule}/upload", response_class=CsvResponse)
async def upload(
    backend: GivenBackend, name: SiteId, schedule: str, asked: Annotated[Day, Query()]
) -> Response:
    """A local day as it now stands, in MW, to file. A block that is not fixed has no value."""
    stored = partial(fixed_blocks, _archive(backend), name)

    def reply(site: SiteSnapshot) -> Response:
        rows = upload_rows(
            site.settings, _find_schedule(site, schedule).settings, asked.day, stored
        )
        return _csv_reply(Listing(UPLOAD_COLUMNS, iter(rows)), name, f"{schedule}-{asked.day}")

    return await backend.read_site(name, reply)


@_json_and_csv("/{id}/history", list[replies.MeasuredInterval])
async def history(
    backend: GivenBackend, name: SiteId, asked: AskedPeriod, is_csv: IsCsv
) -> Response:
    """The measured intervals that start in the period, oldest first. Streamed."""

    def texts(archive: Archive, site: SiteSnapshot) -> Iterator[str]:
        return _formatted(archive.history(site.settings, *asked.period), is_csv)

    return await _download(backend, name, "history", is_csv, texts)


@_json_and_csv("/{id}/forecasts", list[replies.ForecastMessage])
async def forecasts(
    backend: GivenBackend, name: SiteId, asked: AskedPeriod, is_csv: IsCsv
) -> Response:
    """The forecasts that were issued in the period, oldest first. Streamed."""

    def texts(archive: Archive, site: SiteSnapshot) -> Iterator[str]:
        if is_csv:
            return csv_lines(archive.forecasts(site.id, *asked.period))
        return _json_list(archive.messages(site.id, *asked.period))

    return await _download(backend, name, "forecasts", is_csv, texts)


@_json_and_csv("/{id}/schedules/{schedule}/blocks", list[replies.FixedBlock])
async def blocks(
    backend: GivenBackend, name: SiteId, schedule: str, asked: AskedPeriod, is_csv: IsCsv
) -> Response:
    """The schedule's fixed blocks that start in the period, oldest first. Streamed."""

    def texts(archive: Archive, site: SiteSnapshot) -> Iterator[str]:
        _find_schedule(site, schedule)
        return _formatted(archive.schedules(site.id, schedule, *asked.period), is_csv)

    return await _download(backend, name, f"{schedule}-blocks", is_csv, texts)


def _find_schedule(site: SiteSnapshot, name: str) -> ScheduleSnapshot:
    for schedule in site.schedules:
        if schedule.settings.id == name:
            return schedule
    raise not_found(f"{site.id!r} has no schedule {name!r}. {SITES_PATH} lists those it has.")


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


def _forecast(site: SiteSnapshot) -> Forecast:
    if site.forecast is None:
        detail = f"{site.id!r} has no forecast yet. It comes with the first reading or weather run."
        raise not_found(detail)
    return site.forecast


def _with_points(site: SiteSnapshot) -> Forecast:
    if not len((forecast := _forecast(site)).mean):
        raise not_found(f"The forecast of {site.id!r} is stale. {SITES_PATH} says why.")
    return forecast


def _of_power(site: SiteSnapshot) -> Forecast:
    if site.settings.quantity != "power":
        raise not_found(f"{site.id!r} forecasts wind speed, so it has no energy.")
    return _with_points(site)


def _heading(site: SiteSnapshot, forecast: Forecast) -> dict[str, Any]:
    """What a reply that is made from a forecast says of it."""
    issued_at, reasons = format_time(forecast.issued_at), forecast.reasons
    return {"site": site.id, "issued_at": issued_at, "status": forecast.status, "reasons": reasons}


def _scores(site: SiteSnapshot) -> dict[str, Any]:
    snapshot, leads = site.engine, site.settings.grid.edges[1:].tolist()
    return {
        "site": site.id,
        "leads": _by_lead(snapshot.rolling, leads) if snapshot else [],
        "all_time": _by_lead(snapshot.total, leads) if snapshot else [],
        "league": _league(site.league),
        "schedules": [
            {
                "id": schedule.settings.id,
                "past_week": schedule.rolling._asdict(),
                "all_time": schedule.total._asdict(),
                "missed_gates": schedule.missed_gates,
                "late_gates": schedule.late_gates,
                "money": {
                    "past_week": schedule.money_week or {},
                    "all_time": schedule.money_total or {},
                },
            }
            for schedule in site.schedules
        ],
    }


def _period_scores(
    archive: Archive, site: SiteSnapshot, start: int | None, end: int | None
) -> dict[str, Any]:
    settings, leads = site.settings, site.settings.grid.edges[1:].tolist()
    found = archive.scores(settings, start, end)
    first, last = archive.stored_period(settings) or (0, 0)
    period = first if start is None else start, last if end is None else end
    return {
        "leads": _by_lead(found.errors, leads) if found and not site.made_up else [],
        "league": _league(found.league) if found else [],
        "notes": found.notes if found else [],
        "money": {
            schedule.id: settled_blocks(archive, settings, schedule.id, *period)[1].summary()
            for schedule in settings.schedules
        },
    }


def _league(rows: Iterable[LeagueRow]) -> list[dict[str, Any]]:
    unsure = ("gain", "low", "high")
    return [
        row._asdict() | {key: _known(getattr(row, key)) for key in unsure} | {"better": row.verdict}
        for row in rows
    ]


def _by_lead(sums: ErrorSums, leads_seconds: list[int]) -> list[dict[str, Any]]:
    names = ("nmae", "nrmse", "bias", "persistence_nmae", "persistence_nrmse", "skill")
    columns, coverage = {name: getattr(sums, name) for name in names}, sums.coverage
    return [
        {"lead_seconds": leads_seconds[lead], "count": round(count)}
        | {name: _known(column[lead]) for name, column in columns.items()}
        | {"coverage": {f"{b:g}": _known(c) for b, c in zip(BANDS, coverage[lead], strict=True)}}
        for lead, count in enumerate(sums.count.tolist())
    ]


def _known(score: float) -> float | None:
    return float(score) if math.isfinite(score) else None


def _archive(backend: Backend) -> Archive:
    if backend.archive is None:
        raise not_found("This server has no database.")
    return backend.archive


def _blocks_reply(message: dict[str, Any], is_csv: bool, site: str, what: str) -> Response:
    if not is_csv:
        return JSONResponse(message)
    return _csv_reply(Listing(BLOCK_COLUMNS, map(block_row, blocks_of(message))), site, what)


def _attachment(site: str, what: str) -> dict[str, str]:
    """The header that has a browser save a CSV."""
    file_name = quote(f"{site}-{what}.csv", safe="")
    return {"Content-Disposition": f"attachment; filename*=UTF-8''{file_name}"}


def _csv_reply(table: Listing, site: str, what: str) -> Response:
    return Response(
        "".join(csv_lines(table)), headers=_attachment(site, what), media_type="text/csv"
    )


def _json_list(items: Iterable[dict[str, Any]]) -> Iterator[str]:
    encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
    yield "["
    for index, item in enumerate(items):
        yield f",\n{encode(item)}" if index else encode(item)
    yield "]\n"


def _formatted(table: Listing, is_csv: bool) -> Iterator[str]:
    if is_csv:
        return csv_lines(table)
    return _json_list(dict(zip(table.columns, row, strict=True)) for row in table.rows)


async def _download(
    backend: Backend,
    name: str,
    what: str,
    is_csv: bool,
    texts: Callable[[Archive, SiteSnapshot], Iterator[str]],
) -> Response:
    archive = _archive(backend)
    pieces = await backend.queue.stream(
        await backend.read_site(name, lambda site: texts(archive, site))
    )
    if not is_csv:
        return StreamingResponse(pieces, media_type="application/json")
    return StreamingResponse(pieces, headers=_attachment(name, what), media_type="text/csv")
