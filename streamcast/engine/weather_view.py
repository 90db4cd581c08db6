"""What a person is shown of each weather source."""

import numpy as np

from streamcast.engine.settings import ForecastSettings
from streamcast.engine.view import SourceView
from streamcast.engine.weather import KEPT_PAST_SECONDS, WeatherSources
from streamcast.models.weather.model import WeatherModel

SHOWN_POINTS = 150


def source_views(
    sources: WeatherSources,
    model: WeatherModel | None,
    now: int | None,
    settings: ForecastSettings,
) -> tuple[SourceView, ...]:
    views, used = [], model.sources_used.tolist() if model else []
    for name, timeline in zip(sources.names, sources.timelines, strict=True):
        present = timeline.issued_at if now is None else now
        valid_at = timeline.valid_at
        ahead = valid_at - present
        valid_at = valid_at[(ahead >= -KEPT_PAST_SECONDS) & (ahead <= settings.horizon_seconds)]
        valid_at = valid_at[:: 1 + len(valid_at) // SHOWN_POINTS]
        curve_wind_ms, power = model.guesser.skill.curve(name) if model else np.empty((2, 0))
        views.append(
            SourceView(
                name=name,
                issued_at=timeline.issued_at,
                is_used=name in used,
                valid_at=valid_at,
                wind_ms=timeline.wind_ms(valid_at),
                curve_wind_ms=curve_wind_ms,
                curve_power=power * settings.capacity,
            )
        )
    return tuple(views)
