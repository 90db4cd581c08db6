"""Lines and bands on two axes.

Text is placed in percent and the marks are stretched, so a plot takes any width and its labels
keep their size. Each mark's `style` is a class in style.css.
"""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.charts.axes import Axis
from streamcast.charts.markup import UNIT_SPACE, Html, join, tag

_CANVAS = 2000
_TICKS_ON_A_PHONE = 5
_MOST_READ_POINTS = 2500


@dataclass(frozen=True, slots=True)
class Line:
    """Broken wherever `y` is NaN."""

    label: str
    x: Array
    y: Array
    style: str
    dots: bool = False
    width: float = 0
    """If set, the line is a staircase: each value holds for this long, up to its `x`."""
    origin: tuple[float, float] | None = None
    """A point that the line starts from. It is drawn, but not read off."""

    def draw(self, x_axis: Axis, y_axis: Axis) -> Html:
        x, y = _corners(self, self.y)
        points = _points(x_axis.share(x), y_axis.share(y))
        runs = _runs(np.isfinite(y))
        # "h0" with a round cap is a dot, which keeps a lone value visible.
        line = "".join(f"M{' '.join(points[i] for i in run)}h0" for run in runs)
        dots = "".join(f"M{points[i]}h0" for run in runs for i in run) if self.dots else ""
        return join(
            tag("path", d=path, class_=f"{kind} {self.style}")
            for kind, path in (("line", line), ("line dots", dots))
            if path
        )

    def key(self) -> Html:
        return tag("i", class_=f"line {self.style}")

    def read(self, describe: Callable[[float], str]) -> dict[float, str]:
        pairs = zip(self.x.tolist(), self.y.tolist(), strict=True)
        return {x: describe(y) for x, y in pairs if math.isfinite(y)}


@dataclass(frozen=True, slots=True)
class Band:
    """`width` and `origin` are as for a line."""

    label: str
    x: Array
    low: Array
    high: Array
    style: str
    width: float = 0
    origin: tuple[float, float] | None = None

    def draw(self, x_axis: Axis, y_axis: Axis) -> Html:
        (x, lows), (_, highs) = _corners(self, self.low), _corners(self, self.high)
        low = _points(x_axis.share(x), y_axis.share(lows))
        high = _points(x_axis.share(x), y_axis.share(highs))
        outline = "".join(
            f"M{' '.join([low[i] for i in run] + [high[i] for i in run[::-1]])}z"
            for run in _runs(np.isfinite(lows + highs))
        )
        return tag("path", d=outline, class_=f"band {self.style}")

    def key(self) -> Html:
        return tag("i", class_=f"band {self.style}")

    def read(self, describe: Callable[[float], str]) -> dict[float, str]:
        rows = zip(self.x.tolist(), self.low.tolist(), self.high.tolist(), strict=True)
        return {
            x: f"{describe(low).partition(UNIT_SPACE)[0]} to {describe(high)}"
            for x, low, high in rows
            if math.isfinite(low + high)
        }


Mark = Line | Band


def guide(x: tuple[float, float], y: tuple[float, float], label: str = "") -> Line:
    """A straight line to read the others against."""
    return Line(label, np.array(x, dtype=float), np.array(y, dtype=float), "guide")


def plot(title: str, x_axis: Axis, y_axis: Axis, marks: Sequence[Mark], size: str = "") -> Html:
    """A figure with a caption and a legend. `size` is "tall", "strip" or empty."""
    canvas = tag(
        "svg",
        *(mark.draw(x_axis, y_axis) for mark in marks),
        viewBox=f"0 0 {_CANVAS} {_CANVAS}",
        preserveAspectRatio="none",
    )
    legend = (tag("span", mark.key(), mark.label) for mark in reversed(marks) if mark.label)
    caption = tag("figcaption", tag("b", title), tag("span", y_axis.label), tag("div", *legend))
    drawing = tag("svg", _y_ticks(y_axis), _x_ticks(x_axis), canvas, role="img", aria_label=title)
    readout = _readout(x_axis, y_axis, marks)
    return tag(
        "figure",
        caption,
        drawing,
        readout,
        class_=f"plot {size}".strip(),
        tabindex=0 if readout else "",
    )


def _readout(x_axis: Axis, y_axis: Axis, marks: Sequence[Mark]) -> Html:
    """The words that readout.js shows for each place along the x axis."""
    named = [mark for mark in reversed(marks) if mark.label and mark.style != "guide"]
    if not (x_axis.describe and y_axis.describe):
        return Html()
    if any(len(mark.x) > _MOST_READ_POINTS for mark in named):
        return Html()
    words = [mark.read(y_axis.describe) for mark in named]
    if not (places := sorted(set().union(*words))):
        return Html()
    half_step = min(mark.width for mark in named) / 2
    table = {
        "shares": x_axis.share(np.array(places) - half_step).round(4).tolist(),
        "headings": [x_axis.describe(place) for place in places],
        "marks": [
            {"label": mark.label, "key": mark.key(), "words": [said.get(x, "") for x in places]}
            for mark, said in zip(named, words, strict=True)
        ],
    }
    text = json.dumps(table, separators=(",", ":"), ensure_ascii=False).replace("<", "\\u003c")
    return tag("script", Html(text), type="application/json")


def _x_ticks(axis: Axis) -> Html:
    crowded = len(axis.ticks) > _TICKS_ON_A_PHONE
    # Among times of day, a date is the last label to give way.
    kept = next((index for index, (_, name) in enumerate(axis.ticks) if ":" not in name), 0)
    labels = [
        tag(
            "text",
            name,
            x=f"{axis.share(value):.2%}",
            y="100%",
            dy=17,
            class_="x optional" if crowded and (index - kept) % 2 else "x",
        )
        for index, (value, name) in enumerate(axis.ticks)
    ]
    if axis.label:
        labels.append(tag("text", axis.label, x="50%", y="100%", dy=33, class_="x"))
    return join(labels)


def _y_ticks(axis: Axis) -> Html:
    parts = []
    for value, name in axis.ticks:
        y = f"{1 - axis.share(value):.2%}"
        parts.append(tag("line", x2="100%", y1=y, y2=y, class_="grid" if value else "grid zero"))
        parts.append(tag("text", name, x=-7, y=y, dy=4, class_="y"))
    return join(parts)


def _corners(mark: Mark, values: Array) -> tuple[Array, Array]:
    x = mark.x
    if mark.width:
        x, values = np.column_stack([x - mark.width, x]).ravel(), values.repeat(2)
    if mark.origin:
        x, values = np.append(mark.origin[0], x), np.append(mark.origin[1], values)
    return x, values


def _points(x_shares: Array, y_shares: Array) -> list[str]:
    xs, ys = (_CANVAS * x_shares).tolist(), (_CANVAS * (1 - y_shares)).tolist()
    return [f"{x:.0f},{y:.0f}" for x, y in zip(xs, ys, strict=True)]


def _runs(known: Mask) -> list[Indices]:
    indices = np.flatnonzero(known)
    return np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if len(indices) else []
