"""The critical-difference diagram of Demšar (2006)."""

from collections.abc import Mapping, Sequence

from streamcast.charts.markup import Html, join, tag

_AXIS_Y = 56
_TIE_GAP = 10
_ROW_GAP = 24


def tied_groups(ranks: Sequence[float], critical_difference: float) -> list[tuple[int, int]]:
    """The first and last index of each longest run of sorted ranks that cannot be told apart."""
    groups: list[tuple[int, int]] = []
    for first, rank in enumerate(ranks):
        last = max(i for i, other in enumerate(ranks) if other - rank <= critical_difference)
        if last > first and (not groups or last > groups[-1][1]):
            groups.append((first, last))
    return groups


def critical_difference_diagram(
    mean_ranks: Mapping[str, float], critical_difference: float
) -> Html:
    names = sorted(mean_ranks, key=mean_ranks.__getitem__)
    ranks = [mean_ranks[name] for name in names]
    # With few blocks the critical difference is longer than the scale of ranks.
    span = max(len(names) - 1, critical_difference)

    def x(rank: float) -> str:
        return f"{(rank - 1) / span:.2%}"

    def across(low: float, high: float, y: int, style: str = "") -> Html:
        return tag("line", x1=x(low), x2=x(high), y1=y, y2=y, class_=style)

    parts = [
        tag("text", f"critical difference {critical_difference:.2f}", y=10),
        across(1, 1 + critical_difference, 18, "ruler"),
        across(1, len(names), _AXIS_Y),
    ]
    for tick in range(1, len(names) + 1):
        parts.append(tag("line", x1=x(tick), x2=x(tick), y1=_AXIS_Y - 5, y2=_AXIS_Y))
        parts.append(tag("text", str(tick), x=x(tick), y=_AXIS_Y - 10, class_="x"))
    groups = tied_groups(ranks, critical_difference)
    top = _AXIS_Y + _TIE_GAP * len(groups) + _ROW_GAP
    rows = [top + _ROW_GAP * row for row in range(len(names))]
    for rank, y in zip(ranks, rows, strict=True):
        parts.append(tag("line", x1=x(rank), x2=x(rank), y1=_AXIS_Y, y2=y))
    for row, (first, last) in enumerate(groups, start=1):
        parts.append(across(ranks[first], ranks[last], _AXIS_Y + _TIE_GAP * row, "tie"))
    for name, rank, y in zip(names, ranks, rows, strict=True):
        parts.append(_label(f"{name} ({rank:.2f})", x(rank), y, leftward=rank - 1 > span / 2))
    title = "Mean rank; 1 is the best"
    drawing = tag("svg", *parts, height=rows[-1] + 8, role="img", aria_label=title)
    return tag("figure", tag("figcaption", tag("b", title)), drawing, class_="ranks")


def _label(text: str, x: str, y: int, leftward: bool) -> Html:
    anchor, offset = ("end", -8) if leftward else ("start", 8)
    name = tag("text", text, x=x, y=y, dx=offset, dy=4, text_anchor=anchor, class_="name")
    return join([tag("circle", cx=x, cy=y, r=3), name])
