"""The read-only status page."""

from streamcast.daemon.page.overview import render

__all__ = ["render"]
