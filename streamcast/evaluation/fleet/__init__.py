"""Backtests all that a settings file holds: sites, neighbours, portfolios and schedules."""
