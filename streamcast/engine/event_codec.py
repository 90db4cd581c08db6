"""Events as JSON, so that stored state never runs code."""

import json
from dataclasses import fields
from math import isnan, nan
from typing import Any

import numpy as np

from streamcast.engine.events import (
    Event,
    Interval,
    Issue,
    Outage,
    OutagePlan,
    Price,
    PriceList,
    ProviderRun,
    Sighting,
    WeatherRun,
)

WEATHER, PROVIDER, PRICES, OUTAGES, ISSUE = "weather", "provider", "prices", "outages", "issue"
"""The kinds of events. An interval's kind is its quantity."""
_TYPES: dict[str, type[Event]] = {
    WEATHER: WeatherRun,
    PROVIDER: ProviderRun,
    PRICES: PriceList,
    OUTAGES: OutagePlan,
    ISSUE: Issue,
}
_KINDS = {type_: kind for kind, type_ in _TYPES.items()}
_ROW_TYPES = {"neighbours": Sighting, "outages": Outage}
"""The fields that hold named tuples, whose nulls stay None."""


def kind_of(event: Event, quantity: str) -> str:
    return _KINDS.get(type(event), quantity)


def encode_event(event: Event) -> str:
    """What is not known is left out, or null within a list."""
    body: dict[str, Any] = {}
    for field in fields(event):
        value = getattr(event, field.name)
        if isinstance(value, tuple):
            if value != field.default:
                body[field.name] = _with_nulls(value)
        elif value is not None and value is not False and not _is_nan(value):
            body[field.name] = value
    return json.dumps(body, separators=(",", ":"), default=lambda number: number.tolist())


def decode_event(kind: str, text: str) -> Event:
    """Raises ValueError if the text is damaged."""
    try:
        body = {name: _field(name, value) for name, value in json.loads(text).items()}
        event = _TYPES.get(kind, Interval)(**body)
    except (TypeError, AttributeError) as error:
        raise ValueError(error) from None
    if isinstance(event, WeatherRun) and len(event.valid_at) != len(event.wind_ms):
        raise ValueError("the run's times and wind speeds differ in number")
    if isinstance(event, ProviderRun) and len(event.start) != len(event.power_kw):
        raise ValueError("the run's times and values differ in number")
    return event


def _with_nulls(values: tuple[Any, ...]) -> list[Any]:
    return [
        _with_nulls(value) if isinstance(value, tuple) else None if _is_nan(value) else value
        for value in values
    ]


def _field(name: str, value: Any) -> Any:
    if name in _ROW_TYPES:
        return tuple(_ROW_TYPES[name](*row) for row in value)
    if name == "prices":
        return tuple(Price(*_numbers(row)) for row in value)
    if isinstance(value, list):
        return _numbers(value)
    return value if name == "source" or isinstance(value, bool) else value + 0


def _numbers(values: list[Any]) -> tuple[Any, ...]:
    # Adding zero refuses what is no number.
    return tuple(nan if value is None else value + 0 for value in values)


def _is_nan(value: object) -> bool:
    return isinstance(value, float | np.floating) and isnan(value)
