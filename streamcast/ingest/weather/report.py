"""A weather run on its way in, before the site's clock has seen it."""

from dataclasses import dataclass, fields

from streamcast.engine.events import DEFAULT_SOURCE, WeatherRun


@dataclass(frozen=True, slots=True)
class WeatherReport:
    """A `WeatherRun` as it was sent, which may be without its issue time."""

    issued_at: int | None
    valid_at: tuple[int, ...]
    wind_ms: tuple[float, ...]
    source: str = DEFAULT_SOURCE
    direction_deg: tuple[float, ...] = ()
    wind_10m_ms: tuple[float, ...] = ()
    gust_ms: tuple[float, ...] = ()
    temperature_c: tuple[float, ...] = ()
    pressure_hpa: tuple[float, ...] = ()
    slides: bool = False
    """The sender cuts its newest run to a window that moves on, so a new end is no new run."""

    def as_run(self, arrived_at: int) -> WeatherRun:
        sent = {field.name: getattr(self, field.name) for field in fields(WeatherRun)}
        sent["issued_at"] = self.issued_at or arrived_at
        return WeatherRun(**sent)
