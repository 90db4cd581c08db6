"""An embedded broker, the real daemon, and the bundled farm replayed to it."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Self

from streamcast.daemon.daemon import Daemon
from streamcast.daemon.embedded_broker import HOST, EmbeddedBroker, free_port
from streamcast.daemon.replay.player import PATIENCE_SECONDS, Player
from streamcast.daemon.replay.script import script, topics_of
from streamcast.daemon.settings import Settings
from streamcast.data import LA_HAUTE_BORNE, LA_HAUTE_BORNE_CAPACITY_KW
from streamcast.engine.view import EngineView
from streamcast.errors import OperationError
from streamcast.ingest.files import ReadOptions, read_history
from streamcast.times import DAY, WEEK

_SITE = "la-haute-borne"
_FAST_FORWARD_SECONDS = 6 * WEEK
_PAUSE_SECONDS = 0.3


class Moment(NamedTuple):
    """A forecast as the broker delivered it, and what the daemon knew when it issued that."""

    message: dict[str, Any]
    view: EngineView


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
            self.daemon = stack.enter_context(Daemon(settings))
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
        self._player.wait_for_daemon(PATIENCE_SECONDS)
        for line in script(series, topics_of(self._site, series)):
            self._player.play(line)
            is_slow = line.time >= series.start + _FAST_FORWARD_SECONDS
            ends_day = (line.time + series.step_seconds) % DAY == 0
            if (is_slow or ends_day or line.time == series.start) and (moment := self._catch_up()):
                yield moment
            if is_slow:
                self._player.wait(_PAUSE_SECONDS)
            if self._is_stopping():
                return

    def _catch_up(self) -> Moment | None:
        self.daemon.supervise()
        if not self._player.wait_for_answers():
            raise OperationError("the daemon has stopped sending forecasts")
        view = self.daemon.snapshot().sites[0].engine
        if view is None or self._is_stopping() or not self._message["points"]:
            return None
        return Moment(self._message, view)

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
            "sites": [site],
        }
    )
