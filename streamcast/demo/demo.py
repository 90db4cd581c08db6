"""An embedded broker, the real daemon, and the bundled farm replayed to it as two sites."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from streamcast.daemon.daemon import Daemon
from streamcast.data import LA_HAUTE_BORNE, LA_HAUTE_BORNE_CAPACITY_KW
from streamcast.demo import made_up
from streamcast.demo.embedded_broker import HOST, EmbeddedBroker, free_port
from streamcast.demo.replay import PATIENCE_SECONDS, Cue, Player, script, topics_of
from streamcast.engine.snapshot import EngineSnapshot
from streamcast.errors import OperationError
from streamcast.ingest.files import ReadOptions, read_history
from streamcast.settings.config import Settings
from streamcast.times import DAY, HOUR, WEEK, format_time
from streamcast.web.snapshot import DaemonSnapshot, SiteSnapshot

_SITE = "la-haute-borne"
_FAST_FORWARD_SECONDS = 3 * WEEK
_PAUSE_SECONDS = 0.3
_POLL_SECONDS, _MOST_POLLS = 0.01, 1000
_WITH_WIND = ReadOptions(wind_column="wind_speed_ms")


class Moment(NamedTuple):
    """A forecast as the broker delivered it, and what the daemon knew when it issued that."""

    message: dict[str, Any]
    snapshot: EngineSnapshot
    other: SiteSnapshot
    """The site with made-up inputs."""
    day_ahead: made_up.DayAhead | None
    """Its newest schedule."""


class _DemoDaemon(Daemon):
    """The page, the API and the metrics all read this snapshot."""

    def snapshot(self) -> DaemonSnapshot:
        real = super().snapshot()
        sites = (made_up.marked(site) if site.id == made_up.SITE else site for site in real.sites)
        return replace(real, sites=tuple(sites))


class Demo:
    """Nothing outlives its `with` block."""

    def __init__(self, is_stopping: Callable[[], bool]) -> None:
        self.forecasts = 0
        self._is_stopping = is_stopping
        self._message: dict[str, Any] = {}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.broker_url = stack.enter_context(EmbeddedBroker(free_port())).url
            state_dir = stack.enter_context(tempfile.TemporaryDirectory(prefix="streamcast-"))
            settings = _settings(self.broker_url, Path(state_dir))
            self.forecast_topic = settings.forecast_topic(_SITE)
            self.schedule_topic = settings.schedule_topic(made_up.SITE, made_up.SCHEDULE)
            self.daemon = stack.enter_context(_DemoDaemon(settings))
            self._site = settings.site(_SITE)
            self._player = Player(settings.mqtt, _SITE, self._is_stopping, self._receive)
            stack.enter_context(self._player)
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def play(self) -> Iterator[Moment]:
        """The first forecast, one a day while fast-forwarding, and then each."""
        series = read_history([LA_HAUTE_BORNE], ReadOptions())
        twin = made_up.MadeUpFarm(read_history([LA_HAUTE_BORNE], _WITH_WIND))
        self._player.wait_for_daemon(PATIENCE_SECONDS)
        for line in script(series, topics_of(self._site, series)):
            end = line.time + series.step_seconds
            for topic, payload in twin.messages_at(end) if end % HOUR == 0 else ():
                self._player.play(Cue(line.time, topic, payload))
            self._player.play(line)
            is_slow = line.time >= series.start + _FAST_FORWARD_SECONDS
            is_shown = is_slow or end % DAY == 0 or line.time == series.start
            if is_shown and (moment := self._catch_up(twin)):
                yield moment
            if is_slow:
                self._player.wait(_PAUSE_SECONDS)
            if self._is_stopping():
                return

    def _catch_up(self, twin: made_up.MadeUpFarm) -> Moment | None:
        self.daemon.supervise()
        if not self._player.wait_for_answers():
            raise OperationError("the daemon has stopped sending forecasts")
        for _ in range(_MOST_POLLS):
            if self._is_view_current() and self._has_twin_answered(twin):
                break
            self._player.wait(_POLL_SECONDS)
        real, other = self.daemon.snapshot().sites
        if real.engine is None or self._is_stopping() or not self._message["points"]:
            return None
        schedule = next((each.message for each in other.schedules), None)
        day_ahead = twin.day_ahead(schedule) if schedule else None
        return Moment(self._message, real.engine, other, day_ahead)

    def _is_view_current(self) -> bool:
        """A site publishes first, and updates its scores at the end of its turn."""
        snapshot = self.daemon.snapshot().sites[0].engine
        return bool(
            snapshot
            and snapshot.end
            and format_time(snapshot.end) == self._message.get("issued_at")
        )

    def _has_twin_answered(self, twin: made_up.MadeUpFarm) -> bool:
        """The player keeps pace with the real site alone, so the other can fall days behind."""
        forecast = self.daemon.snapshot().sites[1].forecast
        return (forecast.issued_at if forecast else 0) >= twin.measured_until

    def _receive(self, message: dict[str, Any]) -> None:
        self.forecasts += 1
        self._message = message


def _settings(url: str, state_dir: Path) -> Settings:
    site = {
        "id": _SITE,
        "capacity_kw": LA_HAUTE_BORNE_CAPACITY_KW,
        "inputs": [{"topic": f"scada/{_SITE}/power"}],
    }
    return Settings.model_validate(
        {
            "state_dir": state_dir,
            "clock": "event",
            "mqtt": {"url": url, "protocol": "3.1.1"},
            "metrics": {"listen": f"{HOST}:0"},
            "sites": [site, made_up.SETTINGS],
        }
    )
