"""What OPC UA's JSON messages say besides their values."""

from typing import Any

from streamcast.ingest.syntax.expressions import compile_expression

_HOUSEKEEPING = ("ua-keepalive", "ua-metadata", "ua-status", "ua-connection", "ua-application")
_HEADER_KEYS = frozenset(
    {
        "DataSetWriterId",
        "DataSetWriterName",
        "SequenceNumber",
        "MetaDataVersion",
        "Timestamp",
        "Status",
    }
)
_LEAST_CODE_NOT_GOOD = 1 << 30  # The top two bits are the severity, and the rest add detail.

_find_status = compile_expression("not_null(Status, StatusCode, Value.Status, Value.StatusCode)")
_find_code = compile_expression("not_null(Code, Symbol, @)")


def carries_no_reading(record: Any) -> bool:
    if not isinstance(record, dict):
        return False
    if record.get("MessageType") in _HOUSEKEEPING:
        return True
    # Version 1.04 has no type for a keep-alive, which is a header and nothing else.
    has_data = record.get("Payload") is not None or "Value" in record or "NodeId" in record
    return not has_data and not _HEADER_KEYS.isdisjoint(record)


def status(node: Any) -> Any:
    """True for a good status, and None for none. It is a code, a symbol, or an object of either."""
    if (found := _find_status(node)) is None:
        return None
    code = _find_code(found)
    if type(code) in (int, float):
        return 0 <= code < _LEAST_CODE_NOT_GOOD or code
    return code == {} or (isinstance(code, str) and code.startswith("Good")) or code
