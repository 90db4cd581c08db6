"""Moved."""

from streamcast.ingest.plausibility import LARGEST_NUMBER

__all__ = ["LARGEST_NUMBER"]
