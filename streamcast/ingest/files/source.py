"""From a path to bytes, and from bytes to lines of text."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from streamcast.errors import InputError
from streamcast.ingest.files import limits
from streamcast.ingest.files.notes import NoTableError, Notes, quoted

_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"7z\xbc\xaf": "a 7z archive",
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
    """The content, decompressed if it is in gzip."""
    try:
        with path.open("rb") as file:
            return decompressed(file)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None


def decompressed(file: IO[bytes], spent_bytes: int = 0) -> bytes:
    """`spent_bytes` of the limit are already used up."""
    buffered = io.BufferedReader(cast(io.RawIOBase, file))
    stream = gzip.GzipFile(fileobj=buffered) if buffered.peek().startswith(_GZIP) else buffered
    content = io.BytesIO()
    try:
        while block := stream.read(_BLOCK_BYTES):
            check_size(spent_bytes + content.tell() + len(block))
            content.write(block)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"the zip or gzip data is damaged or cut short ({error})") from None
    return content.getvalue()


def refuse_other_formats(data: bytes) -> None:
    for magic, kind in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise NoTableError(f"this is {kind}; give the data as CSV, xlsx or Parquet")


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """For a library's parser, which may raise any error at all on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the {kind} is damaged or cut short: {quoted(str(error))}") from None


def check_size(size_bytes: int) -> None:
    if size_bytes > limits.MAX_BYTES:
        raise InputError(
            f"the content is over the limit of {limits.MAX_BYTES / 2**20:g} MiB; "
            "export fewer columns, or split it into several files"
        )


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
