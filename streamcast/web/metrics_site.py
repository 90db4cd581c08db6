"""One site's metrics, in full or in summary."""

import math
from collections.abc import Iterator

import numpy as np

from streamcast.engine.forecast import INPUT_NAMES, Forecast, Reason, Status
from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.schedules.book import ScheduleSnapshot
from streamcast.engine.schedules.settlement import OURS
from streamcast.engine.scores import BANDS, RAMP_DIRECTIONS, ErrorSums, LeagueRow
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.snapshot import EngineSnapshot
from streamcast.models.interface import LEVELS
from streamcast.settings.config import SiteSettings
from streamcast.times import HOUR, MINUTE, format_duration, parse_duration
from streamcast.web.problems import REFUSED_DOCUMENTS
from streamcast.web.snapshot import SiteSnapshot, blocks_of, coming_periods, weekly_losses

_BASE_UNITS = {"power": ("power_watts", 1000), "wind_speed": ("wind_speed_meters_per_second", 1)}
"""For each quantity, the ending of its metrics' names, and the factor from the site's unit."""

_LANDMARK_LEADS_SECONDS = (30 * MINUTE, *(h * HOUR for h in (1, 2, 4, 12, 24, 48, 72, 168)))
_BAND = 0.8
_LEVEL_LABELS = [f"{level:g}" for level in LEVELS]

Samples = Iterator[tuple[str, dict[str, str], float | None]]
"""Each is a name without its prefix, labels, and a value."""


def chosen_leads(settings: ForecastSettings) -> dict[str, int]:
    """The first, the last and a few round leads, by label. A lead runs to its interval's end."""
    leads = settings.grid.edges[1:].tolist()
    chosen = {leads[0], leads[-1], *set(_LANDMARK_LEADS_SECONDS).intersection(leads)}
    return {format_duration(lead): leads.index(lead) for lead in sorted(chosen)}


def headline_lead(leads: dict[str, int]) -> str:
    """The label of the one that is nearest to an hour."""
    return min(leads, key=lambda label: abs(parse_duration(label) - HOUR))


def _essentials(site: SiteSnapshot, moment: float) -> Samples:
    """What is the same at every level of detail."""
    settings = site.settings
    yield "site_info", {"model": settings.model, "quantity": settings.quantity}, 1
    if settings.quantity == "power":
        yield "capacity_watts", {}, 1000 * settings.capacity
    yield "step_seconds", {}, settings.step_seconds
    yield "last_reading_timestamp_seconds", {}, site.last_reading_at
    yield "last_forecast_timestamp_seconds", {}, site.last_forecast_at
    yield "readings_total", {}, site.readings
    yield "site_errors_total", {}, site.errors
    if site.rebuild:
        yield "rebuild_progress_ratio", {}, site.rebuild.share_done
    for source, age in site.provider_ages_seconds(moment).items():
        yield "provider_age_seconds", {"source": source}, round(age)
    if site.forecast and (storms := site.forecast.warnings):
        yield "storm_probability_ratio", {}, max(storm.chance for storm in storms)
        yield "storm_start_timestamp_seconds", {}, storms[0].start
    if site.engine and len(site.engine.recent) and _is_measured(site):
        quantity, scale = _BASE_UNITS[settings.quantity]
        yield f"measured_{quantity}", {}, scale * site.engine.recent[-1]


def _is_measured(site: SiteSnapshot) -> bool:
    """False once forecasts go on without readings, so that the last one is not repeated."""
    return site.forecast is None or site.forecast.newest is not None


def _flags(site: SiteSnapshot, moment: float) -> Samples:
    """Each is 1 or 0."""
    status, reasons = site.status, site.forecast.reasons if site.forecast else None
    for each in Status:
        yield "status", {"status": each.value}, each is status
    if reasons is not None:
        for reason in Reason:
            yield "status_reason", {"reason": reason.value}, reason in reasons
    yield "site_cannot_forecast", {}, bool(site.failure)
    yield "site_without_feed", {}, isinstance(site.settings, SiteSettings) and not site.has_feed
    yield "feed_problem", {}, bool(site.feed_problems)
    yield "gateway_clock_wrong", {}, bool(site.clock_problem)
    if site.fetcher:
        yield "weather_fetch_failing", {}, bool(site.fetcher.problem)
    for schedule in site.schedules:
        labels, message = {"schedule": schedule.settings.id}, schedule.message
        yield "schedule_gate_missed", labels, bool(coming_periods(message, "missed", moment))
        yield "schedule_no_provider", labels, bool(coming_periods(message, "provider_gaps", moment))


def in_full(site: SiteSnapshot, moment: float) -> Samples:
    settings = site.settings
    yield from _essentials(site, moment)
    yield from _flags(site, moment)
    yield "last_refit_timestamp_seconds", {}, site.last_refit_at
    yield "refit_duration_seconds", {}, site.refit_duration_seconds
    yield "messages_unread_total", {}, site.unread
    yield "forecasts_total", {}, site.forecasts
    yield "rebuilds_total", {}, site.rebuilds
    yield "gateway_clock_offset_seconds", {}, site.clock_offset_seconds
    for reason, count in site.rejected.items():
        yield "rejected_messages_total", {"reason": reason}, count
    for label in chosen_leads(settings):
        yield "lead_seconds", {"lead": label}, parse_duration(label)
    for provider in site.engine.providers if site.engine else ():
        yield "provider_weight_ratio", {"source": provider.name}, provider.weight
    for row in site.league:
        span = f"{format_duration(row.from_seconds)} to {format_duration(row.to_seconds)}"
        yield from _labelled(_league(row), source=row.provider, span=span)
    yield from _coming_energy(site)
    yield from _weather(site, site.weather_ages_seconds(moment))
    for schedule in site.schedules:
        yield from _labelled(_schedule(schedule, settings), schedule=schedule.settings.id)
    if isinstance(settings, PortfolioSite) and site.forecast:
        yield "portfolio_missing_members", {}, len(site.forecast.missing)
    if site.forecast:
        yield from _forecast(site.forecast, settings)
    if site.engine:
        yield from _engine(site.engine, settings)


def _labelled(samples: Samples, **common: str) -> Samples:
    return ((name, common | labels, value) for name, labels, value in samples)


def _league(row: LeagueRow) -> Samples:
    yield "league_nrmse_ratio", {"forecaster": "model"}, row.nrmse
    yield "league_nrmse_ratio", {"forecaster": "provider"}, row.provider_nrmse
    for estimate, gain in {"mean": row.gain, "low": row.low, "high": row.high}.items():
        yield "league_gain_ratio", {"estimate": estimate}, gain


def _coming_energy(site: SiteSnapshot) -> Samples:
    """Only the mean, which needs no scenarios, so that a scrape stays cheap."""
    if site.forecast and len(site.forecast.mean) and site.settings.quantity == "power":
        forecast = site.forecast
        joules = 1000 * (forecast.mean * np.diff(forecast.edges)).cumsum()
        for label, lead in chosen_leads(site.settings).items():
            yield "forecast_energy_joules", {"lead": label}, joules[lead]


def _weather(site: SiteSnapshot, ages: dict[str, float]) -> Samples:
    for source in site.engine.weather if site.engine else ():
        yield "weather_age_seconds", {"source": source.name}, ages[source.name]
        yield "weather_used", {"source": source.name}, source.is_used
    if site.fetcher:
        yield "weather_fetches_total", {}, site.fetcher.fetches
        yield "weather_fetch_failures_total", {}, site.fetcher.failures
        yield "last_weather_fetch_timestamp_seconds", {}, site.fetcher.last_fetch_at


def _schedule(schedule: ScheduleSnapshot, settings: ForecastSettings) -> Samples:
    yield "schedule_missed_gates_total", {}, schedule.missed_gates
    yield "schedule_scored_blocks_total", {}, schedule.total.blocks
    yield "schedule_late_gates_total", {}, schedule.late_gates
    yield "schedule_next_gate_timestamp_seconds", {}, schedule.next_gate
    if draft := blocks_of(schedule.draft):
        joules = 1000 * sum(block.value * (block.end - block.start) for block in draft)
        yield "schedule_draft_energy_joules", {}, joules
    for period, summary in {"week": schedule.money_week, "all": schedule.money_total}.items():
        for way, money in (summary or {}).items():
            labels = {"period": period, "filed": "value" if way == OURS else way}
            for figure in ("earned", "imbalance_cost", "gain"):
                yield f"schedule_{figure}", labels, money[figure]
    measure = "nrmse" if schedule.settings.rule.is_squared else "loss"
    for filing, loss in weekly_losses(schedule, settings).items():
        yield "schedule_cost_total", {"filed": filing}, getattr(schedule.total, filing)
        yield f"schedule_{measure}_ratio", {"filed": filing}, loss


def _forecast(forecast: Forecast, settings: ForecastSettings) -> Samples:
    yield "forecast_issued_timestamp_seconds", {}, forecast.issued_at
    yield "reporting_ratio", {}, forecast.reporting
    for name in INPUT_NAMES:
        yield "input_used", {"input": name}, name in forecast.inputs
    if forecast.ramps:
        yield "ramp_probability_ratio", {"direction": "rise"}, forecast.ramps.rise
        yield "ramp_probability_ratio", {"direction": "fall"}, forecast.ramps.fall
    if forecast.status is Status.STALE:
        return
    quantity, scale = _BASE_UNITS[settings.quantity]
    for label, lead in chosen_leads(settings).items():
        yield f"forecast_{quantity}", {"lead": label}, scale * forecast.mean[lead]
        if potential := forecast.potential:
            yield "forecast_possible_power_watts", {"lead": label}, scale * potential.possible[lead]
            yield "forecast_ceiling_power_watts", {"lead": label}, scale * potential.ceiling[lead]
        for level, value in zip(_LEVEL_LABELS, forecast.quantiles[lead], strict=True):
            yield f"forecast_quantile_{quantity}", {"lead": label, "level": level}, scale * value


def _engine(snapshot: EngineSnapshot, settings: ForecastSettings) -> Samples:
    quantity, scale = _BASE_UNITS[settings.quantity]
    for label, lead in chosen_leads(settings).items():
        yield (
            f"past_forecast_{quantity}",
            {"lead": label},
            scale * snapshot.forecast_for_newest[lead],
        )
        yield from _labelled(_rolling_scores(ErrorSums(snapshot.rolling.table[[lead]])), lead=label)
        yield from _labelled(_error_sums(ErrorSums(snapshot.total.table[[lead]])), lead=label)
        for member, weights in snapshot.weights.items():
            yield "member_weight_ratio", {"member": member, "lead": label}, weights[lead]
        for name, weights in snapshot.view_weights.items():
            yield "view_weight_ratio", {"view": name, "lead": label}, weights[lead]
    yield "announced_outages", {}, len(snapshot.outages)
    for member, count in snapshot.failures.items():
        yield "member_failures_total", {"member": member}, count
    for row, direction in enumerate(RAMP_DIRECTIONS):
        labels = {"direction": direction}
        yield "ramp_brier_skill_ratio", labels, snapshot.rolling_ramps.skill[row]
        yield "ramp_scored_total", labels, snapshot.total_ramps.count[row]
        yield "ramp_events_total", labels, snapshot.total_ramps.events[row]
        yield "ramp_brier_total", labels, snapshot.total_ramps.brier[row]


def _rolling_scores(one_lead: ErrorSums) -> Samples:
    yield "nmae_ratio", {"forecaster": "model"}, one_lead.nmae[0]
    yield "nmae_ratio", {"forecaster": "persistence"}, one_lead.persistence_nmae[0]
    yield "nrmse_ratio", {"forecaster": "model"}, one_lead.nrmse[0]
    yield "nrmse_ratio", {"forecaster": "persistence"}, one_lead.persistence_nrmse[0]
    yield "bias_ratio", {}, one_lead.bias[0]
    yield "skill_ratio", {}, one_lead.skill[0]
    for band, coverage in zip(BANDS, one_lead.coverage[0], strict=True):
        yield "coverage_ratio", {"band": f"{band:g}"}, coverage


def _error_sums(one_lead: ErrorSums) -> Samples:
    yield "scored_forecasts_total", {}, one_lead.count[0]
    yield "paired_forecasts_total", {}, one_lead.paired_count[0]
    for kind in ("absolute", "squared"):
        every, paired = getattr(one_lead, kind)[0], getattr(one_lead, f"paired_{kind}")[0]
        persistence = getattr(one_lead, f"persistence_{kind}")[0]
        yield f"{kind}_error_total", {"forecaster": "model"}, paired
        yield f"{kind}_error_total", {"forecaster": "persistence"}, persistence
        yield f"all_{kind}_error_total", {}, every
    yield "cumulative_error_ratio", {}, one_lead.error[0]
    # Not the counts within bands: as differences of floats they can dip, which reads as a reset.
    for level, count in zip(_LEVEL_LABELS, one_lead.below[0], strict=True):
        yield "outcomes_below_total", {"level": level}, count


def in_summary(site: SiteSnapshot, moment: float) -> Samples:
    """What the alerts and a fleet's overview need, and no more.

    Names are those of the full detail. A label that is left off has been summed or averaged over,
    in the way that the alerts would, so that they fire alike on both.
    """
    yield from _essentials(site, moment)
    yield from ((name, labels, is_set) for name, labels, is_set in _flags(site, moment) if is_set)
    yield from _rejections(site)
    for schedule in site.schedules:
        labels, total = {"schedule": schedule.settings.id}, schedule.total
        yield "schedule_scored_blocks_total", labels, total.blocks
        yield "schedule_cost_total", labels | {"filed": "value"}, total.value
        yield "schedule_cost_total", labels | {"filed": "persistence"}, total.persistence
        if ours := (schedule.money_week or {}).get(OURS):
            labels = labels | {"filed": "value", "period": "week"}
            yield "schedule_imbalance_cost", labels, ours["imbalance_cost"]
    if weather_ages := site.weather_ages_seconds(moment):
        oldest = max(weather_ages, key=weather_ages.__getitem__)
        yield "weather_age_seconds", {"source": oldest}, round(weather_ages[oldest])
    leads = chosen_leads(site.settings)
    if site.forecast and len(site.forecast.mean):
        label = headline_lead(leads)
        quantity, scale = _BASE_UNITS[site.settings.quantity]
        yield f"forecast_{quantity}", {"lead": label}, scale * site.forecast.mean[leads[label]]
    if site.engine:
        yield from _accuracy(site.engine, list(leads.values()))


def _rejections(site: SiteSnapshot) -> Samples:
    """A refused document has an alert of its own, and so keeps its reason."""
    counts = dict(site.rejected)
    topics = site.settings.document_topics if isinstance(site.settings, SiteSettings) else {}
    for reason, (kind, _) in REFUSED_DOCUMENTS.items():
        if kind in topics:
            yield "rejected_messages_total", {"reason": reason}, counts.pop(reason, 0)
    yield "rejected_messages_total", {}, sum(counts.values())


def _accuracy(snapshot: EngineSnapshot, leads: list[int]) -> Samples:
    yield "member_failures_total", {}, sum(snapshot.failures.values())
    week = ErrorSums(snapshot.rolling.table[leads])
    yield "skill_ratio", {}, _mean(week.skill.tolist())
    coverage = week.coverage[:, BANDS.index(_BAND)]
    yield "coverage_ratio", {"band": f"{_BAND:g}"}, _mean(coverage.tolist())
    total = ErrorSums(snapshot.total.table[leads].sum(axis=0, keepdims=True) / len(leads))
    yield "scored_forecasts_total", {}, total.count[0]
    yield "squared_error_total", {"forecaster": "model"}, total.paired_squared[0]
    yield "squared_error_total", {"forecaster": "persistence"}, total.persistence_squared[0]


def _mean(scores: list[float]) -> float | None:
    known = [score for score in scores if math.isfinite(score)]
    return round(sum(known) / len(known), 4) if known else None
