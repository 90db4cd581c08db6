"""One request to Open-Meteo, and what went wrong with it, with no secret in the telling."""

import re
import time
from base64 import b64encode
from http import HTTPStatus
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote_plus, unquote
from urllib.request import HTTPRedirectHandler, ProxyHandler, Request, build_opener

from streamcast import __version__
from streamcast.errors import OperationError
from streamcast.ingest.readings import Flaw, RejectedError
from streamcast.ingest.syntax.items import MAX_PAYLOAD_BYTES
from streamcast.ingest.syntax.text import read_json, read_text
from streamcast.ingest.weather.open_meteo.query import Query
from streamcast.ingest.weather.open_meteo.reply import read_place
from streamcast.ingest.weather.points import Points
from streamcast.times import DAY, HOUR, MINUTE, format_duration

CREDIT = "Weather data by Open-Meteo.com, under CC BY 4.0"
FREE_TERMS = (
    "Open-Meteo's free service is for non-commercial use only. For a commercial farm, set "
    "api_key to the key of a paid plan, or url to a server of your own."
)
TIMEOUT_SECONDS = 30
_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")
_QUOTED_CHARACTERS = 200
_NO_SUCH_RUN = re.compile(r"not available|unavailable|no data|(?<!['\w])run\b", re.IGNORECASE)
_ECHOED_REQUEST = re.compile(r"[^\s\"']*=[^\s\"']*")
"""Its `apikey=` and `run=` say nothing of what went wrong."""


class ServiceError(OperationError):
    """The server did not answer, or not in full. Asking again later may work."""

    def __init__(self, cause: str, wait_seconds: float = 0) -> None:
        super().__init__(cause)
        self.wait_seconds = wait_seconds
        """How long the server wants to be left alone."""


class RequestRefusedError(ServiceError):
    """The server answered, and will not serve this request."""


class NoDataError(RequestRefusedError):
    """It has no wind from this model, for this place or this run."""


def fetch(query: Query) -> dict[str, Points]:
    """By source. Raises ServiceError."""
    try:
        status, retry_after, body = _get(query)
    except (OSError, HTTPException) as error:
        cause = _shown(query, str(getattr(error, "reason", error)) or type(error).__name__)
        raise ServiceError(f"{query.server} did not answer in full: {cause}") from None
    try:
        reply = read_json(read_text(body))
    except RejectedError:
        reply = None
    if status != HTTPStatus.OK or reply is None or (isinstance(reply, dict) and reply.get("error")):
        # A failure in mid-stream is appended to the JSON so far.
        said = reply.get("reason") if isinstance(reply, dict) else body.decode(errors="replace")
        raise _failure(query, status, retry_after, _shown(query, str(said)))
    try:
        return _by_source(query, reply if isinstance(reply, list) else [reply])
    except RejectedError as error:
        kind = NoDataError if error.rejection.reason is Flaw.NO_VALUE else ServiceError
        # A quotation is cut short, so that a part of the key could pass unrecognised.
        is_echo = query.settings.key and query.settings.key.encode() in body
        cause = "it repeats the request" if is_echo else _shown(query, str(error))
        raise kind(f"{query.server} gave no usable run of {query.model}: {cause}") from None


class _NoRedirects(HTTPRedirectHandler):
    """A redirect would carry the key to a server that the user has not named."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def _get(query: Query) -> tuple[int, str, bytes]:
    """The status, the header Retry-After, and the body."""
    request = Request(query.url, headers={"User-Agent": f"streamcast/{__version__}"})
    if (address := query.address).username:
        login = unquote(f"{address.username}:{address.password or ''}")
        request.add_header("Authorization", f"Basic {b64encode(login.encode()).decode()}")
    proxies = ProxyHandler({} if address.hostname in _THIS_MACHINE else None)
    opener = build_opener(_NoRedirects, proxies)
    deadline = time.monotonic() + TIMEOUT_SECONDS
    try:
        response = opener.open(request, timeout=TIMEOUT_SECONDS)
    except HTTPError as error:
        response = error
    with response:
        body = bytearray()
        while block := response.read1(2**16):
            body += block
            if len(body) > MAX_PAYLOAD_BYTES:
                raise ServiceError(f"{query.server} sent over {MAX_PAYLOAD_BYTES:,} bytes")
            if time.monotonic() > deadline:
                raise TimeoutError(f"it took over {format_duration(TIMEOUT_SECONDS)}")
        return response.status, response.headers.get("Retry-After", ""), bytes(body)


def _by_source(query: Query, places: list[Any]) -> dict[str, Points]:
    if not places or not all(isinstance(place, dict) for place in places):
        raise RejectedError(Flaw.MALFORMED, "the reply is not Open-Meteo's; check url")
    found: dict[str, Points] = {}
    for source, place in zip(query.places, places, strict=False):
        try:
            by_model = read_place(place, query.variable)
        except RejectedError as error:
            # A point around the farm may lie outside a regional model.
            if found and error.rejection.reason is Flaw.NO_VALUE:
                continue
            raise
        if points := by_model.get(query.model) or by_model.get(""):
            found[source] = points
    if not found:
        raise RejectedError(Flaw.NO_VALUE, "the reply holds only other models")
    return found


def _failure(query: Query, status: int, retry_after: str, said: str) -> ServiceError:
    answered = f"{query.server} answered {status} for {query.model}: {said!r}"
    asked_seconds = min(int(retry_after), DAY) if re.fullmatch("[0-9]{1,9}", retry_after) else 0
    if status == HTTPStatus.TOO_MANY_REQUESTS or "limit exceeded" in said:
        until_midnight = DAY - time.time() % DAY + MINUTE
        usual_seconds = until_midnight if "Daily" in said else HOUR if "Hourly" in said else MINUTE
        advice = "The limit also counts other programs at this address; lower calls_per_day"
        return ServiceError(f"{answered}. {advice}", asked_seconds or usual_seconds)
    if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status == HTTPStatus.REQUEST_TIMEOUT:
        return ServiceError(answered, asked_seconds)
    words = _ECHOED_REQUEST.sub("", said)
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN) or "key" in words.lower():
        return RequestRefusedError(f"{answered}. Check api_key, and what its plan includes")
    if query.run_start is not None and _NO_SUCH_RUN.search(words):
        return NoDataError(answered)
    if status == HTTPStatus.OK:
        return ServiceError(f"the reply of {query.server} is not whole JSON; it ends {said!r}")
    return RequestRefusedError(f"{answered}. Check models and url under [sites.weather.open_meteo]")


def _shown(query: Query, text: str) -> str:
    """The end of a text from outside, which may echo the request."""
    password = query.address.password or ""
    for secret in filter(None, [query.settings.key, password, unquote(password)]):
        text = text.replace(secret, "***").replace(quote_plus(secret, safe=",:"), "***")
    return re.sub(r"apikey=[^&\s\"']+", "apikey=***", text).strip()[-_QUOTED_CHARACTERS:]
