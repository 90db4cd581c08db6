"""Log lines on stderr: text that suits a terminal or journald, or JSON."""

import json
import logging
import os
import re
import sys

from streamcast.settings.config import LogFormat
from streamcast.times import format_time

_SYSLOG_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}
_SYSLOG_DEBUG = 7
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def configure_logging(level: str, format: LogFormat) -> None:
    """`level` is streamcast's own. Libraries only get to warn: numba's debug is a flood."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(format, journal=_stderr_is_journal()))
    threshold = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(level=max(threshold, logging.WARNING), handlers=[handler], force=True)
    logging.getLogger("streamcast").setLevel(threshold)
    logging.captureWarnings(True)


class _Formatter(logging.Formatter):
    def __init__(self, format: LogFormat, journal: bool) -> None:
        super().__init__()
        self._lines = self._json_lines if format == "json" else self._text_lines
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        # journald takes a leading <N> as the line's priority, and strips it.
        priority = _SYSLOG_PRIORITIES.get(record.levelno, _SYSLOG_DEBUG)
        prefix = f"<{priority}>" if self._journal else ""
        return "\n".join(prefix + line for line in self._lines(record))

    def _text_lines(self, record: logging.LogRecord) -> list[str]:
        heading = "" if self._journal else f"{format_time(record.created)} {record.levelname:<7} "
        lines = [heading + record.getMessage()]
        if record.exc_info:
            lines += ["  " + line for line in self.formatException(record.exc_info).split("\n")]
        # Messages quote topics and payloads, which must not forge lines or steer a terminal.
        return [
            _CONTROL_CHARACTERS.sub(lambda found: ascii(found[0])[1:-1], line) for line in lines
        ]

    def _json_lines(self, record: logging.LogRecord) -> list[str]:
        entry = {
            "time": format_time(record.created),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return [json.dumps(entry)]


def _stderr_is_journal() -> bool:
    """The variable alone is not enough: children inherit it even with stderr redirected."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
