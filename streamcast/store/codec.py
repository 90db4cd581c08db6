"""Events as JSON and checkpoints as plain arrays, so that stored state never runs code."""

import io
import json
from dataclasses import asdict, fields
from math import isnan, nan, prod
from typing import Any

import numpy as np

from streamcast.engine.events import Event, Interval, Outage, OutagePlan, Sighting, WeatherRun
from streamcast.engine.forecast import Forecast, Newest, Potential, Ramps, Reason, Status
from streamcast.models.interface import LEVELS
from streamcast.stateful import State

WEATHER = "weather"
OUTAGES = "outages"
"""The kinds of a weather run and of an outage plan. An interval's kind is its quantity."""

_TYPES: dict[str, type[Event]] = {WEATHER: WeatherRun, OUTAGES: OutagePlan}
_ROW_TYPES = {"neighbours": Sighting, "outages": Outage}
"""The fields that hold named tuples."""
_FORECAST, _LAYOUT, _BYTES = "<latest forecast>", "<layout>", "<bytes>"


def kind_of(event: Event, quantity: str) -> str:
    return next((kind for kind, type_ in _TYPES.items() if isinstance(event, type_)), quantity)


def encode_event(event: Event) -> str:
    """What is not known is left out, or null within a list."""
    body: dict[str, Any] = {}
    for field in fields(event):
        value = getattr(event, field.name)
        if isinstance(value, tuple):
            if value != field.default:
                body[field.name] = [None if _is_nan(part) else part for part in value]
        elif not _is_nan(value):
            body[field.name] = value
    return json.dumps(body, separators=(",", ":"), default=_plain)


def decode_event(kind: str, text: str) -> Event:
    """Raises ValueError if the text is damaged."""
    try:
        body = {name: _field(name, value) for name, value in json.loads(text).items()}
        event = _TYPES.get(kind, Interval)(**body)
    except (TypeError, AttributeError) as error:
        raise ValueError(error) from None
    if isinstance(event, WeatherRun) and len(event.valid_at) != len(event.wind_ms):
        raise ValueError("the run's times and wind speeds differ in number")
    return event


def _field(name: str, value: Any) -> Any:
    if name in _ROW_TYPES:
        return tuple(_ROW_TYPES[name](*row) for row in value)
    if isinstance(value, list):
        return tuple(nan if part is None else part + 0 for part in value)
    # Adding zero refuses what is no number.
    return value if name == "source" or isinstance(value, bool) else value + 0


def _is_nan(value: object) -> bool:
    return isinstance(value, float | np.floating) and isnan(value)


def encode_checkpoint(state: State, latest: Forecast | None) -> bytes:
    """The hundreds of arrays share one member of the archive, which loads twenty times faster."""
    forecast = json.dumps(latest and asdict(latest), default=_plain)
    # An array's order in memory decides how its products are rounded, so that is kept too.
    layout = [
        (name, array.dtype.str, array.shape, "F" if np.isfortran(array) else "C")
        for name, array in state.items()
    ]
    members = {
        _FORECAST: np.array(forecast.encode()),
        _LAYOUT: np.array(json.dumps(layout).encode()),
        _BYTES: np.frombuffer(b"".join(array.tobytes("A") for array in state.values()), np.uint8),
    }
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **members)
    return file.getvalue()


def decode_checkpoint(content: bytes) -> tuple[State, Forecast | None]:
    """Raises ValueError if the content is damaged, which the archive's checksums show."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            state = {name: archive[name] for name in archive.files}
        body = json.loads(state.pop(_FORECAST).item())
        if _LAYOUT in state:  # Format 1 has a member for each array.
            state = _unpacked(json.loads(state[_LAYOUT].item()), state[_BYTES].tobytes())
        return state, body and _forecast(body)
    except Exception as error:  # zipfile and numpy have a dozen ways to say that bytes are wrong
        raise ValueError(error) from None


def _unpacked(layout: list[tuple[str, str, list[int], Any]], content: bytes) -> State:
    state, offset = {}, 0
    for name, dtype, shape, order in layout:
        state[name] = np.frombuffer(content, dtype, prod(shape), offset).reshape(shape, order=order)
        offset += state[name].nbytes
    return state


def _forecast(body: dict[str, Any]) -> Forecast:
    body |= {
        "status": Status(body["status"]),
        "mean": np.array(body["mean"]),
        "quantiles": np.array(body["quantiles"]).reshape(-1, len(LEVELS)),
        "reasons": tuple(map(Reason, body["reasons"])),
        "inputs": tuple(body["inputs"]),
        "weather": tuple(map(tuple, body.get("weather", ()))),
        "ramps": body["ramps"] and Ramps(**body["ramps"]),
        "newest": body.get("newest") and Newest(*body["newest"]),
        "potential": body.get("potential")
        and Potential(**{name: np.array(row) for name, row in body["potential"].items()}),
        "missing": tuple(body.get("missing", ())),
        "blocks": (),
    }
    return Forecast(**body)


def _plain(value: Any) -> Any:
    """A numpy array or scalar as Python's own."""
    return value.tolist()
