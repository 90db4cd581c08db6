"""Backtests, comparisons, tuning and reports."""
