"""From a path to bytes, and from bytes to lines of text."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from streamcast.errors import InputError
from streamcast.ingest.files import limits
from streamcast.ingest.files.notes import Notes

_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"7z\xbc\xaf": "a 7z archive",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF",
}
# The mark of UTF-32 LE starts with that of UTF-16 LE, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BLOCK_BYTES = 2**22


def read_bytes(path: Path) -> bytes:
    """The content, decompressed. Its first bytes tell the format, whatever the file's name."""
    try:
        with path.open("rb") as file:
            packed = file.peek().startswith(_GZIP)
            data = _read_within_limit(gzip.GzipFile(fileobj=file) if packed else file)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"the gzip data is damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None
    for magic, kind in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"this is {kind}; give the data as CSV, TSV, gzip or xlsx")
    return data


def check_size(size_bytes: int) -> None:
    if size_bytes > limits.MAX_BYTES:
        raise InputError(
            f"the content is over the limit of {limits.MAX_BYTES / 2**20:g} MiB; "
            "export fewer columns, or split it into several files"
        )


def _read_within_limit(file: IO[bytes] | gzip.GzipFile) -> bytes:
    content = io.BytesIO()
    while block := file.read(_BLOCK_BYTES):
        check_size(content.tell() + len(block))
        content.write(block)
    return content.getvalue()


def find_encoding(data: bytes, given: str | None, notes: Notes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if given:
        try:
            b"time".decode(given, errors="replace")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {given!r} is not known; try cp1252 or gb18030") from None
        return given
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        # Digits and separators are the same in every code page: a wrong one only garbles names.
        notes.tell("encoding: not Unicode, read as cp1252; if names look wrong, give --encoding")
        return "cp1252"
    return "utf-8"


def text_lines(data: bytes, encoding: str) -> Iterator[str]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace")
    try:
        while line := text.readline(limits.MAX_LINE_CHARACTERS):
            if len(line) == limits.MAX_LINE_CHARACTERS:
                raise InputError(
                    f"a line reaches the limit of {limits.MAX_LINE_CHARACTERS:,} characters; "
                    "this is not a table"
                )
            # Joined files have a byte-order mark inside; old loggers pad with NUL or Ctrl-Z.
            yield line.strip("\ufeff\0\x1a")
    except UnicodeError:
        raise InputError(f"the text is not in {encoding}; give --encoding") from None
