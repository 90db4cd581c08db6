"""Moved."""

from streamcast.ingest.settings import InputSettings

__all__ = ["InputSettings"]
