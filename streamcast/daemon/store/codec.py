"""Events as JSON and checkpoints as plain arrays, so that stored state never runs code."""

import io
import json
from dataclasses import asdict, fields
from math import isnan, nan
from typing import Any

import numpy as np

from streamcast.engine.events import Event, Interval, WeatherRun
from streamcast.engine.forecast import Forecast, Ramps, Reason, Status
from streamcast.models.interface import LEVELS
from streamcast.stateful import State

WEATHER = "weather"
"""The kind of a weather run. An interval's kind is its quantity."""

_FORECAST = "<latest forecast>"


def encode_event(event: Event) -> str:
    """What is not known is left out, or null within a list."""
    body: dict[str, Any] = {}
    for field in fields(event):
        value = getattr(event, field.name)
        if isinstance(value, tuple):
            if value != field.default:
                body[field.name] = [None if isnan(part) else part for part in value]
        elif not isnan(value):
            body[field.name] = value
    return json.dumps(body, separators=(",", ":"), default=_plain)


def decode_event(kind: str, text: str) -> Event:
    """Raises ValueError if the text is damaged."""
    try:
        body: dict[str, Any] = {
            name: tuple(nan if part is None else part for part in value)
            if isinstance(value, list)
            else value
            for name, value in json.loads(text).items()
        }
        return WeatherRun(**body) if kind == WEATHER else Interval(**body)
    except (TypeError, AttributeError) as error:
        raise ValueError(error) from None


def encode_checkpoint(state: State, latest: Forecast | None) -> bytes:
    forecast = json.dumps(latest and asdict(latest), default=_plain)
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **state, **{_FORECAST: np.array(forecast.encode())})
    return file.getvalue()


def decode_checkpoint(content: bytes) -> tuple[State, Forecast | None]:
    """Raises ValueError if the content is damaged, which the archive's checksums show."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            state = {name: archive[name] for name in archive.files}
        body = json.loads(state.pop(_FORECAST).item())
        return state, body and _forecast(body)
    except Exception as error:  # zipfile and numpy have a dozen ways to say that bytes are wrong
        raise ValueError(error) from None


def _forecast(body: dict[str, Any]) -> Forecast:
    body |= {
        "status": Status(body["status"]),
        "mean": np.array(body["mean"]),
        "quantiles": np.array(body["quantiles"]).reshape(-1, len(LEVELS)),
        "reasons": tuple(map(Reason, body["reasons"])),
        "inputs": tuple(body["inputs"]),
        "ramps": body["ramps"] and Ramps(**body["ramps"]),
    }
    return Forecast(**body)


def _plain(value: Any) -> Any:
    """A numpy array or scalar as Python's own."""
    return value.tolist()
