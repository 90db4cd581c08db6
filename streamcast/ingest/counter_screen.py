"""Moved."""

from streamcast.ingest.counter import CounterScreen

__all__ = ["CounterScreen"]
