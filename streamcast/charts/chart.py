"""A chart as data. In a template, `{{ chart }}` gives an element that chart.js draws with uPlot.

Each mark's `style` is one or more classes of style.css. Later marks are drawn over earlier ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamcast.arrays import Array
from streamcast.charts.templates import render


@dataclass(frozen=True, slots=True)
class Axis:
    unit: str = ""
    span: tuple[float, ...] = (0,)
    """Values that the axis takes in, besides those of the marks."""
    decimals: int = 1
    size: float = 1
    """Of `unit`, in the marks' values: 1000 shows kW as MW. Only for the y axis."""
    kind: Literal["number", "lead", "time"] = "number"
    """Leads and times are in seconds."""


LEAD_AXIS = Axis(kind="lead")


def time_axis(zone: tzinfo = UTC, *span: float) -> Axis:
    """`span` is its start and end. Without them, it fits the marks."""
    return Axis(str(zone), span, kind="time")


@dataclass(frozen=True, slots=True)
class Line:
    """Broken wherever `y` is NaN. With the style "unscaled", it does not widen the y axis."""

    label: str
    x: ArrayLike
    y: ArrayLike
    style: str
    width: ArrayLike = 0
    """If set, each value holds for this long, up to its `x`. A time that none covers is a gap."""


@dataclass(frozen=True, slots=True)
class Band:
    label: str
    x: ArrayLike
    low: ArrayLike
    high: ArrayLike
    style: str
    width: ArrayLike = 0


@dataclass(frozen=True, slots=True)
class Shade:
    """A stretch of the x axis, such as a storm. With no length, it is a rule."""

    label: str
    start: float
    end: float
    style: str = "guide"


Mark = Line | Band | Shade


@dataclass(frozen=True, slots=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    size: Literal["", "tall", "strip"] = ""

    def __html__(self) -> str:
        return render("charts/chart.html", chart=self)

    def data(self) -> dict[str, Any]:
        """What chart.js reads."""
        return {
            "x": {"kind": self.x.kind, "unit": self.x.unit, "span": _listed(self.x.span, 3)},
            "y": {"unit": self.y.unit, "decimals": self.y.decimals, "span": self._y(self.y.span)},
            "series": [self._series(mark) for mark in self.marks if not isinstance(mark, Shade)],
            "shades": [
                {"label": m.label, "style": m.style, "start": float(m.start), "end": float(m.end)}
                for m in self.marks
                if isinstance(m, Shade)
            ],
        }

    def _series(self, mark: Line | Band) -> dict[str, Any]:
        columns = [mark.y] if isinstance(mark, Line) else [mark.low, mark.high]
        return {
            "label": mark.label,
            "style": mark.style,
            "x": _listed(mark.x, 3),
            "widths": _listed(np.atleast_1d(mark.width), 3),
            "columns": [self._y(column) for column in columns],
        }

    def _y(self, values: ArrayLike) -> list[float | None]:
        return _listed(np.asarray(values, float) / self.y.size, self.y.decimals + 2)


def _listed(values: ArrayLike, decimals: int) -> list[float | None]:
    """As short as JSON can have them."""
    rounded: Array = np.asarray(values, float).round(decimals)
    return [
        (int(value) if value.is_integer() else value) if math.isfinite(value) else None
        for value in rounded.tolist()
    ]
