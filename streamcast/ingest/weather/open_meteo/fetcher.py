"""The live client: one thread that fetches the whole fleet's weather, apart from all forecasts."""

import logging
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from queue import Empty, SimpleQueue

from streamcast.ingest.readings import Document
from streamcast.ingest.weather.open_meteo.rota import Rota, Turn
from streamcast.ingest.weather.open_meteo.service import CREDIT, FREE_TERMS, ServiceError, fetch
from streamcast.ingest.weather.settings import WeatherSettings
from streamcast.times import format_duration

log = logging.getLogger(__name__)

Sites = Mapping[str, WeatherSettings]
Deliver = Callable[[str, list[Document]], object]


@dataclass(frozen=True, slots=True)
class FetcherHealth:
    """Of a site's Open-Meteo client."""

    fetches: int = 0
    """Those that worked."""
    failures: int = 0
    last_fetch_at: float | None = None
    """Of the newest that worked."""
    problem: str = ""
    """Why a model's newest attempt failed."""


class Fetcher:
    """`deliver` gets a site's id and its runs, on the fetcher's thread. Runs may be repeats."""

    def __init__(self, sites: Sites, deliver: Deliver) -> None:
        self._deliver = deliver
        self._rota = Rota()
        self._health: dict[str, FetcherHealth] = {}
        self._orders: SimpleQueue[Sites | None] = SimpleQueue()
        self._stopped = False
        self._thread = threading.Thread(target=self._run, name="weather", daemon=True)
        self.configure(sites)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Returns at once. A request that is under way is not delivered."""
        self._stopped = True
        self._orders.put(None)

    def configure(self, sites: Sites) -> None:
        self._orders.put(dict(sites))

    def health(self, site: str) -> FetcherHealth | None:
        """None for a site that does not fetch."""
        return self._health.get(site)

    def _run(self) -> None:
        while not self._stopped:
            turn = self._rota.next_turn()
            wait_seconds = max(turn.ready_at - time.monotonic(), 0) if turn else None
            try:
                if (sites := self._orders.get(timeout=wait_seconds)) is not None:
                    self._configure(sites)
            except Empty:
                if turn:
                    self._take(turn)

    def _configure(self, sites: Sites) -> None:
        self._rota.configure(sites)
        by_site = self._rota.by_site
        self._health = {site: self._health.get(site, FetcherHealth()) for site in by_site}
        if not (turns := [turn for own in by_site.values() for turn in own]):
            return
        log.info("%s.", CREDIT)
        if any(turn.query.is_free_service for turn in turns):
            log.warning(FREE_TERMS)
        if slowed := [t for t in turns if t.period_seconds > t.query.settings.every_seconds]:
            log.warning(
                "To keep within calls_per_day, weather is fetched only every %s. To fetch it more "
                "often, set fewer models, around_km = 0, or the calls_per_day of a larger plan.",
                format_duration(round(max(turn.period_seconds for turn in slowed))),
            )

    def _take(self, turn: Turn) -> None:
        error, had_failed = None, turn.failures_in_a_row > 0
        try:
            found = fetch(turn.query).items()
            reports = [Document(points.as_run(source, 0), slides=True) for source, points in found]
            if not self._stopped:
                self._deliver(turn.site, reports)
        except ServiceError as failure:
            error = failure
        except Exception as bug:
            # The other sites' weather must go on. The text is left out: it may hold the key.
            error = ServiceError(f"a fault in streamcast ({type(bug).__name__}); please report it")
            log.error("%s", "".join(traceback.format_tb(bug.__traceback__)))
        now = time.monotonic()
        turn.finish(now, error)
        self._note_health(turn.site, failed=error is not None)
        if error:
            log.warning(
                "%s: no weather was fetched: %s. Forecasts go on with the runs so far. "
                "Trying again in %s.",
                turn.site,
                error,
                format_duration(round(turn.ready_at - now)),
            )
        elif had_failed:
            log.info("%s: %s is being fetched again.", turn.site, turn.query.model)

    def _note_health(self, site: str, failed: bool) -> None:
        problem = next(filter(None, (turn.problem for turn in self._rota.by_site[site])), "")
        health = replace(self._health[site], problem=problem)
        if failed:
            health = replace(health, failures=health.failures + 1)
        else:
            health = replace(health, fetches=health.fetches + 1, last_fetch_at=time.time())
        self._health[site] = health
