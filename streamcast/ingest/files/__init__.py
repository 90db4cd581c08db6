"""The one reader of files: bytes, then a table, then what each kind of file holds."""

from streamcast.ingest.files.history import read_history
from streamcast.ingest.files.notes import Notes
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.outages import read_outage_file
from streamcast.ingest.files.schemas import read_price_files, read_provider_files

__all__ = [
    "Notes",
    "ReadOptions",
    "read_history",
    "read_outage_file",
    "read_price_files",
    "read_provider_files",
]
