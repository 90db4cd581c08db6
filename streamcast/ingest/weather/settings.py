"""Moved."""

from streamcast.ingest.settings import OpenMeteoSettings, WeatherSettings

__all__ = ["OpenMeteoSettings", "WeatherSettings"]
