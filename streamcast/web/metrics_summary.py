"""One site's metrics in summary: what the alerts and a fleet's overview need, and no more.

Names are those of the full detail. A label that is left off has been summed or averaged over, in
the way that the alerts would, so that they fire alike on both.
"""

import math

from streamcast.engine.scores import BANDS, ErrorSums
from streamcast.engine.view import EngineView
from streamcast.ingest.readings import Flaw
from streamcast.ingest.settings import FeedSettings
from streamcast.web.metrics_site import (
    BASE_UNITS,
    Samples,
    chosen_leads,
    essentials,
    flags,
    headline_lead,
)
from streamcast.web.snapshot import SiteSnapshot

_BAND = 0.8


def in_summary(site: SiteSnapshot, moment: float) -> Samples:
    yield from essentials(site)
    yield from ((name, labels, is_set) for name, labels, is_set in flags(site, moment) if is_set)
    yield from _rejections(site)
    for schedule in site.schedules:
        labels, total = {"schedule": schedule.settings.id}, schedule.total
        yield "schedule_scored_blocks_total", labels, total.blocks
        yield "schedule_cost_total", labels | {"filed": "value"}, total.value
        yield "schedule_cost_total", labels | {"filed": "persistence"}, total.persistence
    if weather_ages := site.weather_ages_seconds(moment):
        oldest = max(weather_ages, key=weather_ages.__getitem__)
        yield "weather_age_seconds", {"source": oldest}, round(weather_ages[oldest])
    leads = chosen_leads(site.settings)
    if site.forecast and len(site.forecast.mean):
        label = headline_lead(leads)
        quantity, scale = BASE_UNITS[site.settings.quantity]
        yield f"forecast_{quantity}", {"lead": label}, scale * site.forecast.mean[leads[label]]
    if site.engine:
        yield from _accuracy(site.engine, list(leads.values()))


def _rejections(site: SiteSnapshot) -> Samples:
    """A refused list of outages has an alert of its own, and so keeps its reason."""
    counts = dict(site.rejected)
    if isinstance(site.settings, FeedSettings) and site.settings.outages:
        refused = counts.pop(Flaw.BAD_OUTAGES, 0)
        yield "rejected_messages_total", {"reason": Flaw.BAD_OUTAGES.value}, refused
    yield "rejected_messages_total", {}, sum(counts.values())


def _accuracy(view: EngineView, leads: list[int]) -> Samples:
    yield "member_failures_total", {}, sum(view.failures.values())
    week = ErrorSums(view.rolling.table[leads])
    yield "skill_ratio", {}, _mean(week.skill.tolist())
    coverage = week.coverage[:, BANDS.index(_BAND)]
    yield "coverage_ratio", {"band": f"{_BAND:g}"}, _mean(coverage.tolist())
    total = ErrorSums(view.total.table[leads].sum(axis=0, keepdims=True) / len(leads))
    yield "scored_forecasts_total", {}, total.count[0]
    yield "squared_error_total", {"forecaster": "model"}, total.squared[0]
    yield "squared_error_total", {"forecaster": "persistence"}, total.persistence_squared[0]


def _mean(scores: list[float]) -> float | None:
    known = [score for score in scores if math.isfinite(score)]
    return round(sum(known) / len(known), 4) if known else None
