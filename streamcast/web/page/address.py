"""What a viewer has chosen. It all lives in the page's address, so that a link shares it."""

from collections.abc import Callable, Mapping
from datetime import datetime, tzinfo
from typing import TypeVar
from urllib.parse import quote, urlencode

from streamcast.times import parse_duration

T = TypeVar("T")

_KEYS = ("site", "from", "to", "last", "lead", "ahead", "stop", "find", "show", "page")
_YEARS = range(1971, 2200)


class Address:
    """A value that cannot be read gives way to its default, and is listed in `mistakes`."""

    def __init__(self, query: Mapping[str, str]) -> None:
        self.chosen = {key: query[key] for key in _KEYS if query.get(key)}
        self.mistakes: dict[str, str] = {}

    def text(self, key: str) -> str:
        return self.chosen.get(key, "")

    def count(self, key: str) -> int | None:
        return self._read(key, int, "a whole number")

    def duration(self, key: str) -> int | None:
        return self._read(key, parse_duration, "a duration like 90min, 36h or 7d")

    def time(self, key: str, zone: tzinfo) -> int | None:
        """One that names no zone is in the page's."""

        def parse(text: str) -> int:
            moment = datetime.fromisoformat(text)
            if moment.year not in _YEARS:
                raise ValueError
            return int(moment.replace(tzinfo=moment.tzinfo or zone).timestamp())

        return self._read(key, parse, "a time like 2026-01-02T14:30")

    def link(self, **changes: object) -> str:
        """This address with some choices changed. None takes one out."""
        merged = self.chosen | {key.rstrip("_"): value for key, value in changes.items()}
        return "?" + urlencode({key: value for key, value in merged.items() if value}, safe=":")

    def _read(self, key: str, parse: Callable[[str], T], expected: str) -> T | None:
        try:
            return parse(self.chosen[key]) if key in self.chosen else None
        except ValueError:
            self.mistakes[key] = f"`{key}` in the address is ignored: it must be {expected}."
            return None


def api_link(site: str, *path: str, **query: str) -> str:
    """Relative, so that it also works under a proxy's prefix."""
    steps = "/".join(quote(step, safe="") for step in (site, *path))
    parameters = urlencode({key.rstrip("_"): value for key, value in query.items()}, safe=":")
    return f"api/v1/sites/{steps}?{parameters}".rstrip("?")
