"""The API: how each site stands now, and any period from the database, as JSON or CSV."""

import json
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from datetime import UTC, date, datetime
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar
from urllib.parse import quote

from fastapi import APIRouter, Depends, Path, Query, Request
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator
from starlette.responses import JSONResponse, Response, StreamingResponse

from streamcast.engine import scenarios as sampler
from streamcast.engine.forecast import Forecast
from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.schedules.book import ScheduleSnapshot
from streamcast.engine.schedules.export import UPLOAD_COLUMNS, block_columns, block_row, upload_rows
from streamcast.engine.scores import BANDS, ErrorSums, LeagueRow
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.store.archive import Archive, Listing, csv_lines
from streamcast.store.schedules import fixed_blocks, settled_blocks
from streamcast.times import format_time, parse_duration
from streamcast.web import replies
from streamcast.web.backend import SITES_PATH, GivenBackend, not_found
from streamcast.web.problems import site_problems
from streamcast.web.snapshot import DaemonSnapshot, SiteSnapshot, blocks_of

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


class PeriodInAnyFormat(Period, JsonOrCsv):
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


class Subject(NamedTuple):
    """What a request is about. Each property refuses the request if that is not there."""

    site: SiteSnapshot
    schedule_id: str
    stored: Archive | None
    is_csv: bool

    @property
    def archive(self) -> Archive:
        if self.stored is None:
            raise not_found("This server has no database.")
        return self.stored

    @property
    def schedule(self) -> ScheduleSnapshot:
        for schedule in self.site.schedules:
            if schedule.settings.id == self.schedule_id:
                return schedule
        raise not_found(
            f"{self.site.id!r} has no schedule {self.schedule_id!r}. "
            f"{SITES_PATH} lists those it has."
        )


class Download(NamedTuple):
    """A reply that may be long, and so is sent in pieces."""

    what: str
    texts: Iterator[str]


Asked = TypeVar("Asked", bound=Parameters)
Answer = Callable[[Subject, Asked], Response | Download]
SiteId = Annotated[str, Path(alias="id", description="A site's or a portfolio's, percent-encoded.")]


def _route(path: str, parameters: type[Asked], model: Any) -> Callable[[Answer[Asked]], None]:
    """Has the work queue answer a path under a site's. With no `model`, the reply is CSV.

    Where the parameters offer both formats, the route gets a twin under /csv.
    """

    async def describe_schedule(schedule: str) -> None:
        """Only puts that part of the path into /openapi.json."""

    def add(answer: Answer[Asked]) -> None:
        async def route(
            backend: GivenBackend,
            request: Request,
            name: SiteId,
            asked: Annotated[parameters, Query()],  # type: ignore[valid-type]
        ) -> Response:
            is_csv_route = request.scope["route"].response_class is CsvResponse
            is_csv = is_csv_route or request.query_params.get("format") == "csv"
            about = request.path_params.get("schedule", ""), backend.archive, is_csv
            reply = await backend.read_site(name, lambda site: answer(Subject(site, *about), asked))
            if isinstance(reply, Response):
                return reply
            pieces = await backend.queue.stream(reply.texts)
            if is_csv:
                return StreamingResponse(pieces, 200, _attachment(name, reply.what), "text/csv")
            return StreamingResponse(pieces, media_type="application/json")

        whole_path, title = f"/{{id}}/{path}", answer.__name__
        needs = [Depends(describe_schedule)] if "{schedule}" in path else []
        get = partial(router.get, description=answer.__doc__, dependencies=needs)
        if model is None:
            get(whole_path, name=title, response_class=CsvResponse)(route)
        else:
            get(whole_path, name=title, response_model=model)(route)
        if issubclass(parameters, JsonOrCsv):
            get(f"{whole_path}/csv", name=f"{title}_csv", response_class=CsvResponse)(route)

    return add


@router.get("", response_model=list[replies.SiteReply])
async def sites(backend: GivenBackend, asked: Annotated[JsonOnly, Query()]) -> Response:
    """Every site and portfolio, in the order of the settings."""
    texts = await backend.queue.read(lambda snapshot: _json_list(_sites(snapshot)))
    return StreamingResponse(await backend.queue.stream(texts), media_type="application/json")


@_route("forecast", JsonOrCsv, replies.ForecastMessage)
def forecast(of: Subject, _: JsonOrCsv) -> Response:
    """The newest forecast message, as on MQTT; or its points as CSV."""
    message = _forecast(of.site).message(of.site.id, of.site.settings)
    if not of.is_csv:
        return JSONResponse(message)
    rows = ((message["issued_at"], *map(point.get, _POINT_COLUMNS)) for point in message["points"])
    return _csv_reply(Listing(("issued_at", *_POINT_COLUMNS), rows), of, "forecast")


@_route("scenarios", Count, replies.Scenarios)
def scenarios(of: Subject, asked: Count) -> Response:
    """Equally likely paths through the newest forecast. The same forecast gives the same ones."""
    forecast, settings = _with_points(of.site), of.site.settings
    paths = sampler.scenarios(forecast, settings.capacity, asked.count).round(2).tolist()
    times = [format_time(edge) for edge in forecast.edges.tolist()]
    drawn = {"unit": settings.unit, "start": times[:-1], "end": times[1:], "scenarios": paths}
    return JSONResponse(_heading(of.site) | drawn)


@_route("energy", JsonPeriod, replies.Energy)
def energy(of: Subject, asked: JsonPeriod) -> Response:
    """The energy of a coming period; by default, of the whole forecast."""
    found = sampler.energy(_of_power(of.site), of.site.settings.capacity, *asked.period)
    return JSONResponse(_heading(of.site) | found.message())


@_route("calmest-window", Window, replies.Energy)
def calmest_window(of: Subject, asked: Window) -> Response:
    """When in a coming period a stop loses least, with the energy that it puts at risk."""
    capacity, seconds = of.site.settings.capacity, parse_duration(asked.length)
    found = sampler.calmest_window(_of_power(of.site), capacity, seconds, *asked.period)
    return JSONResponse(_heading(of.site) | found.message())


@_route("scores", JsonPeriod, replies.Scores)
def scores(of: Subject, asked: JsonPeriod) -> Response:
    """Accuracy by lead, money and the providers' league. With `from` or `to`, also of a period."""
    is_asked = asked.start or asked.end
    period = _period_scores(of.archive, of.site, *asked.period) if is_asked else None
    return JSONResponse(_scores(of.site) | {"period": period})


@_route("schedules/{schedule}", JsonOrCsv, replies.ScheduleMessage)
def schedule(of: Subject, _: JsonOrCsv) -> Response:
    """The newest schedule message, as on MQTT; or its blocks as CSV."""
    name, message = of.schedule_id, of.schedule.message
    if message is None:
        raise not_found(f"Schedule {name!r} has no blocks yet. They come at its first gate.")
    return _blocks_reply(message, of, name)


@_route("schedules/{schedule}/draft", JsonOrCsv, replies.ScheduleMessage)
def draft(of: Subject, _: JsonOrCsv) -> Response:
    """What the next gate would fix now, as on MQTT; or its blocks as CSV."""
    name, message = of.schedule_id, of.schedule.draft
    if message is None:
        raise not_found(f"Schedule {name!r} has no draft yet. It comes with a forecast.")
    return _blocks_reply(message, of, f"{name}-draft")


@_route("schedules/{schedule}/upload", Day, None)
def upload(of: Subject, asked: Day) -> Response:
    """A local day as it now stands, in MW, to file. A block that is not fixed has no value."""
    stored = partial(fixed_blocks, of.archive, of.site.id)
    rows = upload_rows(of.site.settings, of.schedule.settings, asked.day, stored)
    return _csv_reply(Listing(UPLOAD_COLUMNS, iter(rows)), of, f"{of.schedule_id}-{asked.day}")


@_route("history", PeriodInAnyFormat, list[replies.MeasuredInterval])
def history(of: Subject, asked: PeriodInAnyFormat) -> Download:
    """The measured intervals that start in the period, oldest first. Streamed."""
    return _download(of.archive.history(of.site.settings, *asked.period), of, "history")


@_route("forecasts", PeriodInAnyFormat, list[replies.ForecastMessage])
def forecasts(of: Subject, asked: PeriodInAnyFormat) -> Download:
    """The forecasts that were issued in the period, oldest first. Streamed."""
    if of.is_csv:
        return _download(of.archive.forecasts(of.site.id, *asked.period), of, "forecasts")
    return Download("forecasts", _json_list(of.archive.messages(of.site.id, *asked.period)))


@_route("schedules/{schedule}/blocks", PeriodInAnyFormat, list[replies.FixedBlock])
def blocks(of: Subject, asked: PeriodInAnyFormat) -> Download:
    """The schedule's fixed blocks that start in the period, oldest first. Streamed."""
    name, members = of.schedule.settings.id, of.site.settings.members if of.is_csv else ()
    listing = of.archive.schedules(of.site.id, name, *asked.period, members)
    return _download(listing, of, f"{name}-blocks")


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


def _heading(site: SiteSnapshot) -> dict[str, Any]:
    """What a reply that is made from a forecast says of it."""
    forecast = _forecast(site)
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
    return [asdict(row) | {key: _known(getattr(row, key)) for key in unsure} for row in rows]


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


def _blocks_reply(message: dict[str, Any], of: Subject, what: str) -> Response:
    if not of.is_csv:
        return JSONResponse(message)
    members = of.site.settings.members
    rows = (block_row(block, members) for block in blocks_of(message))
    return _csv_reply(Listing(block_columns(members), rows), of, what)


def _attachment(site: str, what: str) -> dict[str, str]:
    """The header that has a browser save a CSV."""
    file_name = quote(f"{site}-{what}.csv", safe="")
    return {"Content-Disposition": f"attachment; filename*=UTF-8''{file_name}"}


def _csv_reply(table: Listing, of: Subject, what: str) -> Response:
    return CsvResponse("".join(csv_lines(table)), headers=_attachment(of.site.id, what))


def _json_list(items: Iterable[dict[str, Any]]) -> Iterator[str]:
    encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
    yield "["
    for index, item in enumerate(items):
        yield f",\n{encode(item)}" if index else encode(item)
    yield "]\n"


def _download(table: Listing, of: Subject, what: str) -> Download:
    items = (dict(zip(table.columns, row, strict=True)) for row in table.rows)
    return Download(what, csv_lines(table) if of.is_csv else _json_list(items))
