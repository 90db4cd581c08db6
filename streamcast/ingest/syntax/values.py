"""A gateway's value as a number or a flag."""

import re
from math import isfinite

from streamcast.ingest.readings import Flaw, RejectedError, quote

_NUMBER = re.compile(r" *+[-+]?(\d++\.?\d*+|\.\d++)(e[-+]?\d++)? *+", re.ASCII | re.IGNORECASE)
_NOTHING = frozenset({"", "nan", "null", "none", "undefined", "infinity", "-infinity"})
_FLAGS = {
    **dict.fromkeys(("true", "t", "on", "yes"), 1.0),
    **dict.fromkeys(("false", "f", "off", "no"), 0.0),
}


def read_number(value: object) -> float:
    if type(value) is float and isfinite(value):
        return value
    if value is None or (isinstance(value, str) and value.lower() in _NOTHING):
        raise RejectedError(Flaw.NO_VALUE, "there is no value")
    is_number = isinstance(value, (int, float)) and not isinstance(value, bool)
    if not (is_number or (isinstance(value, str) and _NUMBER.fullmatch(value))):
        raise RejectedError(Flaw.MALFORMED, f"{quote(value)} is not a number")
    # By way of text, an integer too large for a float becomes infinite and does not overflow.
    number = value if isinstance(value, float) else float(str(value))
    if not isfinite(number):
        raise RejectedError(Flaw.NO_VALUE, f"{quote(value)} is not a finite number")
    return number


def read_flag(value: object) -> float:
    if isinstance(value, bool | str) and (flag := _FLAGS.get(str(value).lower())) is not None:
        return flag
    return read_number(value)
