"""The critical-difference diagram of Demšar (2006)."""

from collections.abc import Mapping, Sequence

from streamcast.charts.templates import render


def tied_groups(ranks: Sequence[float], critical_difference: float) -> list[tuple[int, int]]:
    """The first and last index of each longest run of sorted ranks that cannot be told apart."""
    groups: list[tuple[int, int]] = []
    for first, rank in enumerate(ranks):
        last = max(i for i, other in enumerate(ranks) if other - rank <= critical_difference)
        if last > first and (not groups or last > groups[-1][1]):
            groups.append((first, last))
    return groups


def critical_difference_diagram(mean_ranks: Mapping[str, float], critical_difference: float) -> str:
    ranked = sorted(mean_ranks.items(), key=lambda item: item[1])
    ranks = [rank for _, rank in ranked]
    ties = [(ranks[first], ranks[last]) for first, last in tied_groups(ranks, critical_difference)]
    return render("charts/ranks.html", ranked=ranked, ties=ties, difference=critical_difference)
