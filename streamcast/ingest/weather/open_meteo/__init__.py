"""Open-Meteo: its replies, the live client, and the download of past runs."""
