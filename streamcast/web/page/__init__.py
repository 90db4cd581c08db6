"""The read-only status page."""

from streamcast.web.page.choices import Choices
from streamcast.web.page.overview import render

__all__ = ["Choices", "render"]
