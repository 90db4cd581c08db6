"""Moved."""

from streamcast.ingest.syntax.patterns import Routes

__all__ = ["Routes"]
