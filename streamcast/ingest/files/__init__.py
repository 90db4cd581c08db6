"""The one reader of history files: bytes, then a table, then readings, then the grid."""

from streamcast.ingest.files.history import read_history
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.plain_table import PlainTable

__all__ = ["PlainTable", "ReadOptions", "read_history"]
