"""A snapshot as Prometheus metrics. What is not known yet is left out, never zero or NaN."""

import math
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest

from streamcast import __version__
from streamcast.daemon.metrics_catalog import DESCRIPTIONS, PREFIX
from streamcast.daemon.snapshot import DaemonSnapshot, SiteSnapshot
from streamcast.engine.forecast import INPUT_NAMES, Forecast, Reason, Status
from streamcast.engine.scores import BANDS, RAMP_DIRECTIONS, ErrorSums
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.view import EngineView
from streamcast.models.interface import LEVELS
from streamcast.times import DAY, HOUR, MINUTE, format_duration

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_LANDMARK_LEADS_SECONDS = (30 * MINUTE, HOUR, 2 * HOUR, 4 * HOUR, 12 * HOUR, DAY)
_LEVEL_LABELS = [f"{level:g}" for level in LEVELS]
_BASE_UNITS = {"power": ("power_watts", 1000), "wind_speed": ("wind_speed_meters_per_second", 1)}

Labels = dict[str, str]
Samples = Iterator[tuple[str, Labels, float | None]]


def exposition(snapshot: DaemonSnapshot) -> str:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_SnapshotCollector(snapshot))
    return generate_latest(registry).decode()


def chosen_leads(settings: ForecastSettings) -> dict[str, int]:
    """The first, the last and a few round leads, by label. A lead runs to its interval's end."""
    step, horizon = settings.step_seconds, settings.horizon_seconds
    landmarks = {lead for lead in _LANDMARK_LEADS_SECONDS if lead < horizon and lead % step == 0}
    return {format_duration(lead): lead // step - 1 for lead in sorted({step, horizon} | landmarks)}


class _SnapshotCollector:
    def __init__(self, snapshot: DaemonSnapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> list[Metric]:
        families = {name: _family(name, text) for name, text in DESCRIPTIONS.items()}
        for name, labels, value in _daemon(self._snapshot):
            if value is not None and math.isfinite(value):
                families[name].add_sample(PREFIX + name, labels, float(value))
        return [family for family in families.values() if family.samples]


def _family(name: str, description: str) -> Metric:
    if name.endswith("_total"):
        return Metric(PREFIX + name.removesuffix("_total"), description, "counter")
    return Metric(PREFIX + name, description, "gauge")


def _labelled(samples: Samples, **common: str) -> Samples:
    return ((name, common | labels, value) for name, labels, value in samples)


def _daemon(snapshot: DaemonSnapshot) -> Samples:
    yield "build_info", {"version": __version__}, 1
    yield "broker_connected", {}, snapshot.connected
    yield "broker_subscribed", {}, snapshot.subscribed
    yield "stuck_loops", {}, len(snapshot.stuck_loops)
    yield "queued_messages", {}, snapshot.queued_messages
    yield "dropped_messages_total", {}, snapshot.dropped_messages
    yield "store_writable", {}, snapshot.store_writable
    yield "store_errors_total", {}, snapshot.store_errors
    yield "store_size_bytes", {}, snapshot.store_bytes
    for site in snapshot.sites:
        yield from _labelled(_site(site), site=site.id)


def _site(site: SiteSnapshot) -> Samples:
    settings = site.settings
    yield "site_info", {"model": settings.model, "quantity": settings.quantity}, 1
    if settings.quantity == "power":
        yield "capacity_watts", {}, 1000 * settings.capacity
    yield "step_seconds", {}, settings.step_seconds
    yield "last_reading_timestamp_seconds", {}, site.last_reading_at
    yield "last_forecast_timestamp_seconds", {}, site.last_forecast_at
    yield "last_refit_timestamp_seconds", {}, site.last_refit_at
    yield "refit_duration_seconds", {}, site.refit_duration_seconds
    yield "readings_total", {}, site.readings
    yield "forecasts_total", {}, site.forecasts
    yield "site_errors_total", {}, site.errors
    for reason, count in site.rejected.items():
        yield "rejected_messages_total", {"reason": reason}, count
    # A site that has yet to hear anything has no data, and must be able to raise that alert.
    current = site.forecast.status if site.forecast else Status.STALE
    for status in Status:
        yield "status", {"status": status.value}, status is current
    for label, lead in chosen_leads(settings).items():
        yield "lead_seconds", {"lead": label}, (lead + 1) * settings.step_seconds
    if site.forecast:
        yield from _forecast(site.forecast, settings)
    if site.engine:
        yield from _engine(site.engine, settings)


def _forecast(forecast: Forecast, settings: ForecastSettings) -> Samples:
    yield "forecast_issued_timestamp_seconds", {}, forecast.issued_at
    yield "reporting_ratio", {}, forecast.reporting
    for reason in Reason:
        yield "status_reason", {"reason": reason.value}, reason in forecast.reasons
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
        for level, value in zip(_LEVEL_LABELS, forecast.quantiles[lead], strict=True):
            yield f"forecast_quantile_{quantity}", {"lead": label, "level": level}, scale * value


def _engine(view: EngineView, settings: ForecastSettings) -> Samples:
    quantity, scale = _BASE_UNITS[settings.quantity]
    if len(view.recent):
        yield f"measured_{quantity}", {}, scale * view.recent[-1]
    for label, lead in chosen_leads(settings).items():
        yield f"past_forecast_{quantity}", {"lead": label}, scale * view.forecast_for_newest[lead]
        yield from _labelled(_rolling_scores(ErrorSums(view.rolling.table[[lead]])), lead=label)
        yield from _labelled(_error_sums(ErrorSums(view.total.table[[lead]])), lead=label)
        for member, weights in view.weights.items():
            yield "member_weight_ratio", {"member": member, "lead": label}, weights[lead]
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
