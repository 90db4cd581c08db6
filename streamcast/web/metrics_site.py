"""One site's metrics, in full."""

from collections.abc import Iterator

from streamcast.engine.forecast import INPUT_NAMES, Forecast, Reason, Status
from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.schedules.book import ScheduleView
from streamcast.engine.scores import BANDS, RAMP_DIRECTIONS, ErrorSums
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.view import EngineView
from streamcast.models.interface import LEVELS
from streamcast.times import DAY, HOUR, MINUTE, format_duration, parse_duration
from streamcast.web.schedules import missed_periods, weekly_losses
from streamcast.web.snapshot import SiteSnapshot

BASE_UNITS = {"power": ("power_watts", 1000), "wind_speed": ("wind_speed_meters_per_second", 1)}
"""For each quantity, the ending of its metrics' names, and the factor from the site's unit."""

_LANDMARK_LEADS_SECONDS = (30 * MINUTE, HOUR, 2 * HOUR, 4 * HOUR, 12 * HOUR, DAY)
_LEVEL_LABELS = [f"{level:g}" for level in LEVELS]

Samples = Iterator[tuple[str, dict[str, str], float | None]]
"""Each is a name without its prefix, labels, and a value."""


def chosen_leads(settings: ForecastSettings) -> dict[str, int]:
    """The first, the last and a few round leads, by label. A lead runs to its interval's end."""
    step, horizon = settings.step_seconds, settings.horizon_seconds
    landmarks = {lead for lead in _LANDMARK_LEADS_SECONDS if lead < horizon and lead % step == 0}
    return {format_duration(lead): lead // step - 1 for lead in sorted({step, horizon} | landmarks)}


def headline_lead(leads: dict[str, int]) -> str:
    """The label of the one that is nearest to an hour."""
    return min(leads, key=lambda label: abs(parse_duration(label) - HOUR))


def essentials(site: SiteSnapshot) -> Samples:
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
    if site.engine and len(site.engine.recent):
        quantity, scale = BASE_UNITS[settings.quantity]
        yield f"measured_{quantity}", {}, scale * site.engine.recent[-1]


def flags(site: SiteSnapshot, moment: float) -> Samples:
    """Each is 1 or 0."""
    status, reasons = site.status, site.forecast.reasons if site.forecast else None
    for each in Status:
        yield "status", {"status": each.value}, each is status
    if reasons is not None:
        for reason in Reason:
            yield "status_reason", {"reason": reason.value}, reason in reasons
    yield "site_cannot_forecast", {}, bool(site.failure)
    yield "gateway_clock_wrong", {}, bool(site.clock_problem)
    if site.fetcher:
        yield "weather_fetch_failing", {}, bool(site.fetcher.problem)
    for schedule in site.schedules:
        is_missed = bool(missed_periods(schedule, moment))
        yield "schedule_gate_missed", {"schedule": schedule.settings.id}, is_missed


def in_full(site: SiteSnapshot, moment: float) -> Samples:
    settings = site.settings
    yield from essentials(site)
    yield from flags(site, moment)
    yield "last_refit_timestamp_seconds", {}, site.last_refit_at
    yield "refit_duration_seconds", {}, site.refit_duration_seconds
    yield "messages_unread_total", {}, site.unread
    yield "forecasts_total", {}, site.forecasts
    yield "rebuilds_total", {}, site.rebuilds
    yield "gateway_clock_offset_seconds", {}, site.clock_offset_seconds
    for reason, count in site.rejected.items():
        yield "rejected_messages_total", {"reason": reason}, count
    for label, lead in chosen_leads(settings).items():
        yield "lead_seconds", {"lead": label}, (lead + 1) * settings.step_seconds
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


def _weather(site: SiteSnapshot, ages: dict[str, float]) -> Samples:
    for source in site.engine.weather if site.engine else ():
        yield "weather_age_seconds", {"source": source.name}, ages[source.name]
        yield "weather_used", {"source": source.name}, source.is_used
    if site.fetcher:
        yield "weather_fetches_total", {}, site.fetcher.fetches
        yield "weather_fetch_failures_total", {}, site.fetcher.failures
        yield "last_weather_fetch_timestamp_seconds", {}, site.fetcher.last_fetch_at


def _schedule(schedule: ScheduleView, settings: ForecastSettings) -> Samples:
    yield "schedule_missed_gates_total", {}, schedule.missed_gates
    yield "schedule_scored_blocks_total", {}, schedule.total.blocks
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
    quantity, scale = BASE_UNITS[settings.quantity]
    for label, lead in chosen_leads(settings).items():
        yield f"forecast_{quantity}", {"lead": label}, scale * forecast.mean[lead]
        if potential := forecast.potential:
            yield "forecast_possible_power_watts", {"lead": label}, scale * potential.possible[lead]
            yield "forecast_ceiling_power_watts", {"lead": label}, scale * potential.ceiling[lead]
        for level, value in zip(_LEVEL_LABELS, forecast.quantiles[lead], strict=True):
            yield f"forecast_quantile_{quantity}", {"lead": label, "level": level}, scale * value


def _engine(view: EngineView, settings: ForecastSettings) -> Samples:
    quantity, scale = BASE_UNITS[settings.quantity]
    for label, lead in chosen_leads(settings).items():
        yield f"past_forecast_{quantity}", {"lead": label}, scale * view.forecast_for_newest[lead]
        yield from _labelled(_rolling_scores(ErrorSums(view.rolling.table[[lead]])), lead=label)
        yield from _labelled(_error_sums(ErrorSums(view.total.table[[lead]])), lead=label)
        for member, weights in view.weights.items():
            yield "member_weight_ratio", {"member": member, "lead": label}, weights[lead]
    yield "announced_outages", {}, len(view.outages)
    for member, count in view.failures.items():
        yield "member_failures_total", {"member": member}, count
    for row, direction in enumerate(RAMP_DIRECTIONS):
        labels = {"direction": direction}
        yield "ramp_brier_skill_ratio", labels, view.rolling_ramps.skill[row]
        yield "ramp_scored_total", labels, view.total_ramps.count[row]
        yield "ramp_events_total", labels, view.total_ramps.events[row]
        yield "ramp_brier_total", labels, view.total_ramps.brier[row]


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
    yield "absolute_error_total", {"forecaster": "model"}, one_lead.absolute[0]
    yield "absolute_error_total", {"forecaster": "persistence"}, one_lead.persistence_absolute[0]
    yield "squared_error_total", {"forecaster": "model"}, one_lead.squared[0]
    yield "squared_error_total", {"forecaster": "persistence"}, one_lead.persistence_squared[0]
    yield "cumulative_error_ratio", {}, one_lead.error[0]
    # Not the counts within bands: as differences of floats they can dip, which reads as a reset.
    for level, count in zip(_LEVEL_LABELS, one_lead.below[0], strict=True):
        yield "outcomes_below_total", {"level": level}, count
