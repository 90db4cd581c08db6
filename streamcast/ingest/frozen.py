"""Moved."""

from streamcast.ingest.summary import FrozenTurbines

__all__ = ["FrozenTurbines"]
