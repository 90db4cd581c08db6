"""A site's list of planned outages and export limits, as JSON."""

from math import isfinite

from streamcast.engine.events import Outage, OutagePlan
from streamcast.errors import InputError
from streamcast.ingest.readings import RejectedError, quote
from streamcast.ingest.syntax.text import read_json, read_stamp, read_text
from streamcast.section import suggest

MOST_OUTAGES = 2000
MOST_BYTES = 1 << 20

OUTAGE_FIGURES = ("available_kw", "limit_kw")
_EXAMPLE = '{"outages": [{"start": ..., "end": ..., "available_kw": 4100}]}'


def parse_outages(payload: bytes, capacity_kw: float, arrived_at: float = 0) -> OutagePlan:
    """Raises InputError with the cause. One bad outage refuses the list: half a plan misleads."""
    if len(payload) > MOST_BYTES:
        raise InputError(f"the list of outages is larger than {MOST_BYTES >> 20} MiB")
    try:
        text = read_text(payload)
        if not text:
            raise InputError('the message is empty; to cancel all outages, send {"outages": []}')
        document = read_json(text)
    except RejectedError as error:
        raise InputError(str(error)) from None
    entries = document.get("outages") if isinstance(document, dict) else None
    if not isinstance(entries, list):
        raise InputError(f"the message has no list of outages; it must look like {_EXAMPLE}")
    if len(entries) > MOST_OUTAGES:
        raise InputError(f"the list has {len(entries):,} outages, and the most is {MOST_OUTAGES:,}")
    outages = []
    for number, entry in enumerate(entries, 1):
        try:
            outages.append(check_outage(_read_outage(entry), capacity_kw))
        except InputError as error:
            raise InputError(f"outage {number}: {error}") from None
    stamp = document.get("issued_at")
    issued_at = int(arrived_at) if stamp is None else _read_time("issued_at", stamp)
    return OutagePlan(issued_at, tuple(outages))


def check_outage(outage: Outage, capacity_kw: float) -> Outage:
    """Raises InputError for one that cannot be meant."""
    if outage.end <= outage.start:
        raise InputError("its end must be after its start")
    for key, kw in zip(OUTAGE_FIGURES, (outage.available_kw, outage.limit_kw), strict=True):
        if kw is not None and not (isfinite(kw) and kw >= 0):
            raise InputError(f"{key} must be zero or more, not {kw:g}")
    if (outage.available_kw or 0) > capacity_kw:
        raise InputError(
            f"available_kw is {outage.available_kw:,.10g}, "
            f"which is more than the site's capacity of {capacity_kw:,.10g} kW"
        )
    return outage


def is_like_a_figure(name: str) -> bool:
    """Ignoring a misspelt figure would leave a forecast that is too high."""
    return name.lower().startswith(("avail", "limit"))


def _read_outage(entry: object) -> Outage:
    """Other keys, such as a reason or a ticket, are the sender's own."""
    if not isinstance(entry, dict):
        raise InputError(f"{quote(entry)} is not an object with a start and an end")
    for key in entry.keys() - OUTAGE_FIGURES:
        if is_like_a_figure(key):
            raise InputError(f"unknown key {quote(key)}; {suggest(key, [*OUTAGE_FIGURES])}")
    figures = [_read_kw(key, entry.get(key)) for key in OUTAGE_FIGURES]
    if figures == [None, None]:
        raise InputError("it needs available_kw or limit_kw; for a full stop, available_kw is 0")
    return Outage(
        _read_time("start", entry.get("start")), _read_time("end", entry.get("end")), *figures
    )


def _read_time(key: str, stamp: object) -> int:
    try:
        return round(read_stamp(stamp, "auto", None, expected=0))
    except RejectedError:
        found = "is missing" if stamp is None else f"is {quote(stamp)}"
        raise InputError(
            f'its {key} {found}; it must be a time with a zone, like "2026-01-02T07:00:00Z"'
        ) from None


def _read_kw(key: str, figure: object) -> float | None:
    if figure is None:
        return None
    if isinstance(figure, bool) or not isinstance(figure, int | float) or abs(figure) > 1e12:
        raise InputError(f"{key} must be a number of kW, not {quote(figure)}")
    return float(figure)
