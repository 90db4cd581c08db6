"""Every address: the page, the metrics, the health checks, and the API with its description."""

import logging
from http import HTTPStatus
from typing import Any

from fastapi import APIRouter, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response

from streamcast import __version__
from streamcast.errors import InputError, OperationError
from streamcast.web import api
from streamcast.web.access import HEALTH_PATHS, REFRESH_HEADER, Access, refusal
from streamcast.web.backend import Backend, GivenBackend
from streamcast.web.metrics import CONTENT_TYPE, exposition
from streamcast.web.page.overview import page
from streamcast.web.problems import some_of
from streamcast.web.replies import REFUSAL, Refusal
from streamcast.web.snapshot import DaemonSnapshot

log = logging.getLogger(__name__)

_DESCRIPTION = (
    "Read-only. Times are UTC, and an interval is named by its start. "
    "In place of /csv, a route also takes ?format=csv. "
    "A token is needed only if the daemon's settings give one."
)
_ACCESS_REFUSALS = {
    "401": "The token is missing or wrong.",
    "403": "No token is set, and the host's name is not in metrics.hosts.",
    "503": "The database or the token file cannot be read.",
}
_CHECK: dict[int | str, dict[str, Any]] = {
    503: {
        "description": "What is wrong.",
        "content": {"text/plain": {"schema": {"type": "string"}}},
    }
}

router = APIRouter(tags=["monitoring"], default_response_class=PlainTextResponse)


def application(backend: Backend, access: Access) -> FastAPI:
    app = FastAPI(
        title="streamcast",
        version=__version__,
        description=_DESCRIPTION,
        openapi_url=None,  # which would bring pages that load their scripts from the internet
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        telemetry={"auto_configure": False, "tracing": False, "metrics": False, "logs": False},
        exception_handlers={
            RequestValidationError: _bad_parameter,
            InputError: _cannot_be_given,
            OperationError: _store_failure,
            Exception: _bug,
        },
    )
    app.state.backend, app.state.access = backend, access
    app.add_middleware(GZipMiddleware, minimum_size=1024, compresslevel=1)
    for routes in (api.router, router):
        app.include_router(routes)
    return app


@router.get("/healthz", responses=_CHECK)
async def health(backend: GivenBackend, request: Request) -> Response:
    """200 while every loop makes progress and every site is able to forecast."""
    return _verdict(await backend.health_queue.read(lambda snapshot: _unhealthy(snapshot, request)))


@router.get("/readyz", responses=_CHECK)
async def readiness(backend: GivenBackend) -> Response:
    """200 once connected to the broker and subscribed."""
    return _verdict(await backend.health_queue.read(_unready))


@router.get("/metrics")
async def metrics(backend: GivenBackend) -> Response:
    """In Prometheus's text format."""
    queue, detail = backend.queue, backend.settings().detail
    body = await queue.read(lambda snapshot: exposition(snapshot, detail, queue.give_way).encode())
    return Response(body, media_type=CONTENT_TYPE)


@router.get("/", include_in_schema=False)
async def status_page(backend: GivenBackend, request: Request) -> Response:
    query, is_refresh = request.query_params, REFRESH_HEADER in request.headers
    return await backend.queue.read(
        lambda snapshot: HTMLResponse(page(snapshot, query, backend.archive, is_refresh))
    )


@router.get("/openapi.json", include_in_schema=False)
async def description(backend: GivenBackend, request: Request) -> Response:
    return await backend.queue.do(lambda: JSONResponse(_completed(request.app.openapi())))


@router.get("/{path:path}", include_in_schema=False)
async def anything_else() -> Response:
    detail = "There is nothing at this address. The page is at /, and /openapi.json lists the rest."
    return refusal(HTTPStatus.NOT_FOUND, detail)


def _unhealthy(snapshot: DaemonSnapshot, request: Request) -> list[str]:
    """Anyone may ask, but only one who may read the rest is told names."""
    failing = [site.id for site in snapshot.sites if site.failure]
    found = {"stuck": snapshot.stuck_loops, "cannot forecast": failing}
    return [
        fault if request.app.state.access.refusal(request.scope) else f"{fault}: {some_of(names)}"
        for fault, names in found.items()
        if names
    ]


def _unready(snapshot: DaemonSnapshot) -> list[str]:
    if not snapshot.connected:
        return ["not connected to the broker"]
    return [] if snapshot.subscribed else ["not subscribed"]


def _verdict(faults: list[str]) -> Response:
    status = HTTPStatus.SERVICE_UNAVAILABLE if faults else HTTPStatus.OK
    return PlainTextResponse("\n".join(faults or ["ok"]) + "\n", status)


def _completed(description: dict[str, Any]) -> dict[str, Any]:
    """With what the middleware does, of which the routes know nothing."""
    description["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    description["components"]["schemas"]["Refusal"] = Refusal.model_json_schema()
    for path, operations in description["paths"].items():
        operation = operations["get"]
        # A generated client can parse only one kind of reply to a route, so it must use /csv.
        offered = operation.get("parameters", [])
        operation["parameters"] = [each for each in offered if each["name"] != "format"]
        if path not in HEALTH_PATHS:
            operation["security"] = [{"token": []}, {}]
            for status, words in _ACCESS_REFUSALS.items():
                operation["responses"][status] = {"description": words, "content": REFUSAL}
    return description


async def _bad_parameter(request: Request, error: RequestValidationError) -> Response:
    return refusal(HTTPStatus.UNPROCESSABLE_ENTITY, "; ".join(map(_in_words, error.errors())))


def _in_words(mistake: dict[str, Any]) -> str:
    text = mistake["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    if mistake["type"] == "extra_forbidden":
        text = "this address has no such parameter; /openapi.json lists those it has"
    return ": ".join([*map(str, mistake["loc"][1:]), text])


async def _cannot_be_given(request: Request, error: InputError) -> Response:
    return refusal(HTTPStatus.UNPROCESSABLE_ENTITY, str(error))


async def _store_failure(request: Request, error: OperationError) -> Response:
    log.warning("cannot answer %s: %s", request.scope["path"], error)
    detail = "The daemon cannot read its database. Its log says why."
    return refusal(HTTPStatus.SERVICE_UNAVAILABLE, detail)


async def _bug(request: Request, error: Exception) -> Response:
    detail = "The request failed, which is a bug. The daemon's log has the details."
    return refusal(HTTPStatus.INTERNAL_SERVER_ERROR, detail)
