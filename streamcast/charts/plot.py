"""Lines and bands on two axes.

Text is placed in percent and the marks are stretched, so a plot takes any width and its labels
keep their size. Each mark's `style` is a class in style.css.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.charts.axes import Axis
from streamcast.charts.markup import Html, join, tag

_CANVAS = 2000
_TICKS_ON_A_PHONE = 5


@dataclass(frozen=True, slots=True)
class Line:
    """Broken wherever `y` is NaN."""

    label: str
    x: Array
    y: Array
    style: str
    dots: bool = False

    def draw(self, x_axis: Axis, y_axis: Axis) -> Html:
        points = _points(x_axis.share(self.x), y_axis.share(self.y))
        runs = _runs(np.isfinite(self.y))
        # "h0" with a round cap is a dot, which keeps a lone value visible.
        line = "".join(f"M{' '.join(points[i] for i in run)}h0" for run in runs)
        dots = "".join(f"M{points[i]}h0" for run in runs for i in run) if self.dots else ""
        return join(
            tag("path", tag("title", self.label), d=path, class_=f"{kind} {self.style}")
            for kind, path in (("line", line), ("line dots", dots))
            if path
        )

    def key(self) -> Html:
        return tag("i", class_=f"line {self.style}")


@dataclass(frozen=True, slots=True)
class Band:
    label: str
    x: Array
    low: Array
    high: Array
    style: str

    def draw(self, x_axis: Axis, y_axis: Axis) -> Html:
        low = _points(x_axis.share(self.x), y_axis.share(self.low))
        high = _points(x_axis.share(self.x), y_axis.share(self.high))
        outline = "".join(
            f"M{' '.join([low[i] for i in run] + [high[i] for i in run[::-1]])}z"
            for run in _runs(np.isfinite(self.low + self.high))
        )
        return tag("path", d=outline, class_=f"band {self.style}")

    def key(self) -> Html:
        return tag("i", class_=f"band {self.style}")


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
    return tag("figure", caption, drawing, class_=f"plot {size}".strip())


def _x_ticks(axis: Axis) -> Html:
    crowded = len(axis.ticks) > _TICKS_ON_A_PHONE
    labels = [
        tag(
            "text",
            name,
            x=f"{axis.share(value):.2%}",
            y="100%",
            dy=17,
            class_="x optional" if crowded and index % 2 else "x",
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


def _points(x_shares: Array, y_shares: Array) -> list[str]:
    xs, ys = (_CANVAS * x_shares).tolist(), (_CANVAS * (1 - y_shares)).tolist()
    return [f"{x:.0f},{y:.0f}" for x, y in zip(xs, ys, strict=True)]


def _runs(known: Mask) -> list[Indices]:
    indices = np.flatnonzero(known)
    return np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if len(indices) else []
