"""Weather runs from files, MQTT and Open-Meteo. Every way in ends in `points.py`."""
