"""What a viewer has chosen, which lives in the page's address, and links that change it."""

from typing import Any
from urllib.parse import quote, urlencode

from pydantic import BaseModel, Field

from streamcast.charts.markup import Html, tag


class Choices(BaseModel):
    site: str | None = None
    lead: str = ""
    """How much earlier the forecasts were made that are drawn against the measurements."""
    find: str = ""
    """A part of the ids to list."""
    show: str = ""
    """A status to list, or "trouble"."""
    page: int = Field(1, ge=1)

    def link(self, *content: str, is_current: bool = False, **changes: Any) -> Html:
        query = urlencode(self.model_copy(update=changes).model_dump(exclude_defaults=True))
        return tag("a", *content, href=f"?{query}", aria_current="true" if is_current else "")


def site_link(site: str) -> Html:
    return tag("a", site, href=f"?{urlencode({'site': site})}")


def csv_link(text: str, site: str, *path: str, **period: str) -> Html:
    """Relative, so that it also works under a proxy's prefix."""
    steps = "/".join(quote(step, safe="") for step in (site, *path))
    return tag("a", text, href=f"api/v1/sites/{steps}?{urlencode({'format': 'csv'} | period)}")
