"""The one reader of history files: bytes, then a table, then readings, then the grid."""

from streamcast.ingest.files.history import read_history
from streamcast.ingest.files.options import ReadOptions

__all__ = ["ReadOptions", "read_history"]
