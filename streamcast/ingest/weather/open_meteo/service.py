"""One request to Open-Meteo: what it asks, what went wrong, and when the next may be made.

No message shows a secret.
"""

import logging
import re
import ssl
import time
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass
from functools import cache
from http import HTTPStatus
from math import ceil, cos, inf, radians
from operator import itemgetter
from typing import Any
from urllib.parse import SplitResult, parse_qsl, quote_plus, unquote, urlencode, urlsplit

import httpx

from streamcast import __version__
from streamcast.errors import OperationError
from streamcast.ingest.readings import Flaw, RejectedError
from streamcast.ingest.settings import PLACES, FeedSettings, OpenMeteoSettings
from streamcast.ingest.syntax.items import MAX_PAYLOAD_BYTES
from streamcast.ingest.syntax.text import read_json, read_text
from streamcast.ingest.weather.open_meteo.reply import read_place
from streamcast.ingest.weather.points import Points
from streamcast.times import DAY, HOUR, MINUTE, format_duration, format_time

CREDIT = "Weather data by Open-Meteo.com, under CC BY 4.0"
FREE_TERMS = (
    "Open-Meteo's free service is for non-commercial use only. For a commercial farm, set "
    "api_key to the key of a paid plan, or url to a server of your own."
)
LEAST_DAYS, MOST_DAYS = 4, 16

_VARIABLE_DAYS_IN_A_CALL = 10 * 14
_HEIGHTS_M = (100, 120, 80)
"""Models differ in the heights that they have."""
_AT_THE_SURFACE = ("wind_speed_10m", "wind_gusts_10m", "temperature_2m", "surface_pressure")
_KM_IN_A_DEGREE = 111.2

TIMEOUT_SECONDS = 30
_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")
_QUOTED_CHARACTERS = 200
_NO_SUCH_RUN = re.compile(r"not available|unavailable|no data|(?<!['\w])run\b", re.IGNORECASE)
_ABOUT_THE_KEY = re.compile(r"key|\bplan\b|subscription|professional", re.IGNORECASE)
_ECHOED_REQUEST = re.compile(r"[^\s\"']*=[^\s\"']*")
"""Its `apikey=` and `run=` say nothing of what went wrong."""
_FIRST_POINT_WITHIN_SECONDS = 3 * HOUR
"""Of a run's start. Some models have no values for their first hours."""

# They would log each address, with the key in it.
for _library in ("httpx", "httpcore"):
    logging.getLogger(_library).setLevel(logging.WARNING)

FIRST_RETRY_SECONDS = 2
LONGEST_RETRY_SECONDS = HOUR
_SHARES_OF_A_DAY = {MINUTE: 0.05, HOUR: 0.45, DAY: 0.95}
"""A little under the free service's 600 calls a minute, 5,000 an hour and 10,000 a day."""


@dataclass(frozen=True, slots=True)
class Query:
    """One model at one farm."""

    settings: OpenMeteoSettings
    model: str
    variable: str | None = None
    run_start: int | None = None
    """Asks the archive for this past run, and not for the newest forecast."""
    horizon_seconds: int = 0

    @property
    def days(self) -> int:
        """From midnight, so that even the day's last fetch reaches a day past the horizon."""
        return min(max(ceil(self.horizon_seconds / DAY) + 2, LEAST_DAYS), MOST_DAYS)

    @property
    def calls(self) -> float:
        """As the service counts it against the limits."""
        size = len(self._variables) * self.days / _VARIABLE_DAYS_IN_A_CALL
        return len(self.places) * max(1, size)

    @property
    def _variables(self) -> list[str]:
        heights = re.findall(r"_(\d+)m", self.variable or "") or _HEIGHTS_M
        winds = [f"wind_{kind}_{height}m" for height in heights for kind in ("speed", "direction")]
        return [*dict.fromkeys([*winds, *_AT_THE_SURFACE])]

    @property
    def places(self) -> dict[str, tuple[float, float]]:
        """Each source's latitude and longitude. The farm comes first."""
        farm = self.settings
        has_ring = farm.around_km and self.model == farm.models[0]
        degrees = farm.around_km / _KM_IN_A_DEGREE
        degrees_east = degrees / max(cos(radians(farm.latitude)), 0.1)
        return {
            f"{self.model}/{name}" if name else self.model: (
                min(max(farm.latitude + north * degrees, -90), 90),
                (farm.longitude + east * degrees_east + 180) % 360 - 180,
            )
            for name, (north, east) in PLACES.items()
            if has_ring or not name
        }

    @property
    def address(self) -> SplitResult:
        settings, is_past = self.settings, self.run_start is not None
        own = (settings.archive_url if is_past else None) or settings.url
        if own and not (is_past and own is settings.url and _is_open_meteos(settings.url_parts)):
            address = urlsplit(own.get_secret_value())
            is_free_host = not address.netloc.startswith("customer-") and "@" not in address.netloc
            if settings.key and is_free_host and _is_open_meteos(address):
                # It would answer a key with a redirect to this one.
                return address._replace(netloc=f"customer-{address.netloc}")
            return address
        host = f"{'customer-' if settings.key else ''}{'single-runs-' if is_past else ''}api"
        return urlsplit(f"https://{host}.open-meteo.com/v1/forecast")

    @property
    def server(self) -> str:
        """Its host and port, which are safe to show."""
        return self.address.netloc.rpartition("@")[2]

    @property
    def is_free_service(self) -> bool:
        return _is_open_meteos(self.address) and not self.settings.key

    @property
    def url(self) -> str:
        """Holds the key: never show it."""
        latitudes, longitudes = zip(*self.places.values(), strict=True)
        parameters = dict(parse_qsl(self.address.query)) | {
            "latitude": ",".join(f"{degrees:.4f}" for degrees in latitudes),
            "longitude": ",".join(f"{degrees:.4f}" for degrees in longitudes),
            "models": self.model,
            "hourly": ",".join(self._variables),
            "forecast_days": str(self.days),
            "wind_speed_unit": "ms",
            # By default the service looks for a cell on land, even for a farm at sea.
            "cell_selection": "nearest",
        }
        if self.run_start is not None:
            parameters["run"] = format_time(self.run_start).removesuffix(":00Z")
        if self.settings.key:
            parameters["apikey"] = self.settings.key
        query = urlencode(parameters, safe=",:")
        return self.address._replace(netloc=self.server, query=query, fragment="").geturl()


def queries_of(site: FeedSettings) -> list[Query]:
    """For the newest run of each model that the site fetches."""
    if not ((weather := site.weather) and (settings := weather.open_meteo)):
        return []
    return [
        Query(settings, model, weather.variable, horizon_seconds=site.horizon_seconds)
        for model in settings.models
    ]


def _is_open_meteos(address: SplitResult | None) -> bool:
    return address is not None and (address.hostname or "").endswith(".open-meteo.com")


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
        response, body = _get(query)
    except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
        cause = _shown(query, str(error) or type(error).__name__)
        raise ServiceError(f"{query.server} did not answer in full: {cause}") from None
    try:
        reply = read_json(read_text(body))
    except RejectedError:
        reply = None
    is_error = reply is None or (isinstance(reply, dict) and reply.get("error"))
    if response.status_code != HTTPStatus.OK or is_error:
        # A failure in mid-stream is appended to the JSON so far.
        said = reply.get("reason") if isinstance(reply, dict) else body.decode(errors="replace")
        raise _failure(query, response, _shown(query, str(said)))
    try:
        found = _by_source(query, reply if isinstance(reply, list) else [reply])
    except RejectedError as error:
        kind = NoDataError if error.rejection.reason is Flaw.NO_VALUE else ServiceError
        # A quotation is cut short, so that a part of the key could pass unrecognised.
        is_echo = query.settings.key and query.settings.key.encode() in body
        cause = "it repeats the request" if is_echo else _shown(query, str(error))
        raise kind(f"{query.server} gave no usable run of {query.model}: {cause}") from None
    _check_run(query, found)
    return found


def _get(query: Query) -> tuple[httpx.Response, bytes]:
    """No redirect is followed: it would carry the key to a server that the user has not named."""
    address, body = query.address, bytearray()
    login = (
        (unquote(address.username), unquote(address.password or "")) if address.username else None
    )
    deadline = time.monotonic() + TIMEOUT_SECONDS
    with httpx.stream(
        "GET",
        query.url,
        headers={"User-Agent": f"streamcast/{__version__}"},
        auth=login,
        timeout=TIMEOUT_SECONDS,
        verify=_certificates(),
        trust_env=address.hostname not in _THIS_MACHINE,
    ) as response:
        for block in response.iter_bytes():
            body += block
            if len(body) > MAX_PAYLOAD_BYTES:
                raise ServiceError(f"{query.server} sent over {MAX_PAYLOAD_BYTES:,} bytes")
            if time.monotonic() > deadline:
                raise TimeoutError(f"it took over {format_duration(TIMEOUT_SECONDS)}")
    return response, bytes(body)


@cache
def _certificates() -> ssl.SSLContext:
    """The system's, which include a company's own."""
    return ssl.create_default_context()


def _check_run(query: Query, found: dict[str, Points]) -> None:
    """A server without an archive ignores `run`, and gives its newest forecast."""
    first = min(int(points.valid_at[0]) for points in found.values())
    start = query.run_start
    if start is not None and not start <= first <= start + _FIRST_POINT_WITHIN_SECONDS:
        raise RequestRefusedError(
            f"{query.server} was asked for the run of {format_time(start)}, but its reply begins "
            f"at {format_time(first)}, so it is another run. Set archive_url to a Single Runs API"
        )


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


def _failure(query: Query, response: httpx.Response, said: str) -> ServiceError:
    status, retry_after = response.status_code, response.headers.get("Retry-After", "")
    answered = f"{query.server} answered {status} for {query.model}: {said!r}"
    asked_seconds = min(int(retry_after), DAY) if re.fullmatch("[0-9]{1,9}", retry_after) else 0
    if status == HTTPStatus.TOO_MANY_REQUESTS or "limit exceeded" in said:
        until_midnight = DAY - time.time() % DAY + MINUTE
        usual_seconds = until_midnight if "Daily" in said else HOUR if "Hourly" in said else MINUTE
        advice = "The limit also counts other programs at this address; lower calls_per_day"
        return ServiceError(f"{answered}. {advice}", asked_seconds or usual_seconds)
    if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status == HTTPStatus.REQUEST_TIMEOUT:
        return ServiceError(answered, asked_seconds)
    if response.is_redirect:
        host = _shown(
            query, urlsplit(response.headers.get("Location", "")).hostname or query.server
        )
        advice = f"It redirects to {host!r}, which is not followed. If that is right, put it in url"
        return RequestRefusedError(f"{answered}. {advice}")
    words = _ECHOED_REQUEST.sub("", said)
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN) or _ABOUT_THE_KEY.search(words):
        plan = "what its plan includes"
        if query.run_start is not None:
            plan = "its plan: past runs need the Professional plan or above"
        return RequestRefusedError(f"{answered}. Check api_key, and {plan}")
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


def retry_seconds(failures_in_a_row: int) -> float:
    return float(min(FIRST_RETRY_SECONDS << min(failures_in_a_row - 1, 20), LONGEST_RETRY_SECONDS))


class RateLimit:
    """When a server may be asked next: within its limits, and less often while it fails.

    Times are of a clock that is never set back.
    """

    def __init__(self, calls_per_day: int) -> None:
        self.calls_per_day = calls_per_day
        self.failures_in_a_row = 0
        self._paused_until = -inf
        self._made: deque[tuple[float, float]] = deque()
        """Each request of the past day: its time, and the count of all calls before it."""
        self._calls = 0.0

    def free_at(self, calls: float) -> float:
        """The earliest time for a request that counts as this many calls."""
        earliest = self._paused_until
        for span, share in _SHARES_OF_A_DAY.items():
            # The newest request that must have left the span, for this one to fit in it.
            excess = self._calls + calls - share * self.calls_per_day
            if leaving := bisect_left(self._made, excess, key=itemgetter(1)):
                earliest = max(earliest, self._made[leaving - 1][0] + span)
        return earliest

    def record(self, calls: float, now: float, error: ServiceError | None = None) -> None:
        self._made.append((now, self._calls))
        self._calls += calls
        while self._made[0][0] < now - DAY:
            self._made.popleft()
        if error is None or isinstance(error, RequestRefusedError):
            self.failures_in_a_row = 0
        else:
            self.failures_in_a_row += 1
            pause = max(error.wait_seconds, retry_seconds(self.failures_in_a_row))
            self._paused_until = now + pause
