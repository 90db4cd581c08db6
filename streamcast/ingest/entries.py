"""All that a message can be decoded into."""

from streamcast.ingest.readings import Entry

__all__ = ["Entry"]
