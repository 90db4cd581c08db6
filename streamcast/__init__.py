"""Live wind power forecasts: SCADA readings in over MQTT, calibrated forecasts out."""

__version__ = "0.1.0"
