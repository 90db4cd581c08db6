"""From a file in any format to lines of delimited text, within the limits.

The content tells the format, not the name. Workbooks and Parquet are turned into such text too,
so that all that follows is the same for every format.
"""

import gzip
import io
import pickle
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from itertools import repeat
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

from streamcast.errors import InputError
from streamcast.ingest.files import workbook
from streamcast.ingest.files.notes import NoTableError, Notes, listed, quoted

# Sizes past which a file is refused. Each is far above a large farm's export of several years.
MAX_BYTES = 512 * 2**20
"""Of one file after decompression, or of all in a zip together."""
MAX_ROWS = 10_000_000
MAX_LINE_CHARACTERS = 2**17
MAX_COLUMNS = 4096
MAX_CELLS = 40_000_000
"""Rows times the columns that are read."""
MAX_MEMBERS = 10_000
"""Files in a zip, those of any zips within it included."""
MAX_ZIP_DEPTH = 2

_GZIP, _ZIP, _XLS, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_ZIP_ENTRY = b"PK\x01\x02"
_OTHER_FORMATS = {
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"7z\xbc\xaf": "a 7z archive",
    b"%PDF": "a PDF",
}
_MARKED_ENCODINGS = ("utf-8-sig", "utf-16", "utf-32")
_ENCODINGS = ("ascii", "utf-8", *_MARKED_ENCODINGS, "utf-16-le", "utf-16-be", "cp1252", "gb18030")
_BLOCK_BYTES = 2**22
_BLOCK_CHARACTERS = 2**16
_PARQUET_BATCH_ROWS = 1024
_PARQUET_FOOTER_BYTES = 2**24


def files_in(path: Path, pattern: str | None) -> Iterator[tuple[str | None, bytes]]:
    """The file's content with no name or, of a zip, the name and content of each that matches."""
    try:
        with path.open("rb") as file:
            data = _decompressed(file)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None
    if not _is_archive(data):
        yield None, data
        return
    unpacking = _Unpacking((pattern or "*").casefold())
    yield from unpacking.files(data, depth=1)
    if not unpacking.matched:
        if not unpacking.passed_over:
            raise InputError("the zip holds no files")
        raise InputError(f"--member {pattern!r} matches none of {listed(unpacking.passed_over)}")


def _decompressed(file: IO[bytes], spent_bytes: int = 0) -> bytes:
    """`spent_bytes` of the limit are used up. Text past a limit is refused as it is unpacked."""
    buffered = io.BufferedReader(cast(io.RawIOBase, file))
    stream = gzip.GzipFile(fileobj=buffered) if buffered.peek().startswith(_GZIP) else buffered
    content, lines, is_text = io.BytesIO(), 0, True
    with _refusing_damage("zip or gzip data"):
        while block := stream.read(_BLOCK_BYTES):
            _check_size(spent_bytes + content.tell() + len(block))
            if not content.tell():
                is_text = not block.startswith((_ZIP, _XLS, _PARQUET, *_OTHER_FORMATS))
            if is_text:
                lines += (in_block := count_lines(block))
                check_rows(lines)
                _check_line(0 if in_block else len(block) // 4)
            content.write(block)
    return content.getvalue()


def count_lines(data: bytes) -> int:
    return data.count(b"\n") or data.count(b"\r")


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"the file is over the limit of {MAX_ROWS:,} rows; split it")


def _check_size(size_bytes: int) -> None:
    if size_bytes > MAX_BYTES:
        raise InputError(
            f"the content is over the limit of {MAX_BYTES / 2**20:g} MiB; "
            "export fewer columns, or split it into several files"
        )


def _check_line(characters: int) -> None:
    if characters >= MAX_LINE_CHARACTERS:
        raise InputError(
            f"a line reaches the limit of {MAX_LINE_CHARACTERS:,} characters; this is not a table"
        )


@contextmanager
def _refusing_damage(kind: str) -> Iterator[None]:
    """For a library's parser, which may raise any error at all on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the {kind} is damaged or cut short: {quoted(str(error))}") from None


def _open_zip(data: bytes) -> zipfile.ZipFile:
    """An archive whose members are safe to read: none can grow past the limit."""
    _check_count(data.count(_ZIP_ENTRY))  # Before zipfile builds an object for each.
    with _refusing_damage("zip or workbook"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    # zipfile never yields more than a member declares, but inflates other methods all at once.
    _check_size(sum(member.file_size for member in archive.infolist()))
    for member in archive.infolist():
        if member.flag_bits & 0x1:
            raise InputError("the zip needs a password; unpack it first")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(
                "the zip is compressed by another method than Deflate; unpack it first"
            )
    return archive


def _check_count(count: int) -> None:
    if count > MAX_MEMBERS:
        raise InputError(f"the zip is over the limit of {MAX_MEMBERS:,} files; split it")


def _is_archive(data: bytes) -> bool:
    """A workbook is a zip too, but no archive."""
    return data.startswith(_ZIP) and not any(
        name.startswith("xl/") or name == "content.xml" for name in _open_zip(data).namelist()
    )


class _Unpacking:
    """Counts all that comes out of one zip against the limits."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern
        self._count = self._size_bytes = 0
        self.matched = False
        self.passed_over: list[str] = []

    def files(self, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if depth > MAX_ZIP_DEPTH:
            raise InputError(f"zips are nested over the limit of {MAX_ZIP_DEPTH} deep")
        archive = _open_zip(data)
        self._count += len(archive.infolist())
        _check_count(self._count)
        for member in sorted(filter(_is_users, archive.infolist()), key=lambda one: one.filename):
            name = member.filename
            spellings = (name, PurePosixPath(name).name)
            is_wanted = any(fnmatchcase(one.casefold(), self._pattern) for one in spellings)
            if not is_wanted and not name.casefold().endswith(".zip"):
                self.passed_over.append(name)
                continue
            content = self._read(archive, member)
            if _is_archive(content):
                yield from self.files(content, depth + 1)
            elif is_wanted:
                self.matched = True
                yield name, content

    def _read(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
        with _refusing_damage("zip or workbook"), archive.open(member) as file:
            content = _decompressed(file, spent_bytes=self._size_bytes)
        self._size_bytes += len(content)
        if content.startswith(_ZIP) and not _is_archive(content):
            self._size_bytes += sum(part.file_size for part in _open_zip(content).infolist())
            _check_size(self._size_bytes)
        return content


def _is_users(member: zipfile.ZipInfo) -> bool:
    """Not a folder, nor what an operating system leaves in one."""
    parts = PurePosixPath(member.filename).parts
    is_hidden = any(part.startswith((".", "~$", "__MACOSX")) and part != ".." for part in parts)
    return bool(parts) and not member.is_dir() and not is_hidden


class Text:
    """A text file, or a sheet or a Parquet file as text."""

    def __init__(self, data: bytes, encoding: str = "utf-8", separator: str | None = None) -> None:
        self._data = data
        self.encoding = encoding
        self.separator = separator
        """None where it is still to be found."""
        self.line_count = count_lines(data) + 1

    def blocks(self) -> Iterator[list[str]]:
        """The lines from the first on, some at a time."""
        try:
            text = io.TextIOWrapper(io.BytesIO(self._data), self.encoding, errors="replace")
            while lines := text.readlines(_BLOCK_CHARACTERS):
                _check_line(max(map(len, lines)))
                # Joined files have a byte-order mark inside; old loggers pad with NUL or Ctrl-Z.
                yield list(map(str.strip, lines, repeat("\ufeff\0\x1a")))
        except (LookupError, UnicodeError):
            raise InputError(
                f"--encoding {self.encoding!r} is not known, or not this file's; "
                "try cp1252, cp1251, cp932 or gb18030"
            ) from None


def texts_in(data: bytes, encoding: str | None, sheet: str | None, notes: Notes) -> dict[str, Text]:
    """By the name of each sheet. Any other file has one text, with an empty name."""
    if not data or data.isspace():
        raise NoTableError("the file is empty")
    for magic, kind in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise NoTableError(f"this is {kind}; give the data as CSV, a workbook or Parquet")
    if data.startswith((_ZIP, _XLS)):
        return {name: Text(text, separator="\t") for name, text in _sheets(data, sheet).items()}
    if data.startswith(_PARQUET):
        return {"": Text(_parquet_text(data), separator=",")}
    import chardet  # Slow to load, and a daemon reads no files.

    # The verdict is on the first lines, and ASCII there may be UTF-8 further down.
    detected = chardet.detect(data, include_encodings=_ENCODINGS)["encoding"] or "ascii"
    found = detected.lower().replace("ascii", "utf-8")
    if not encoding and not found.startswith("utf"):
        notes.tell(f"encoding: {found}; if names look wrong, give --encoding")
    return {"": Text(data, encoding if encoding and found not in _MARKED_ENCODINGS else found)}


def _sheets(data: bytes, wanted: str | None) -> dict[str, bytes]:
    command = [sys.executable, "-P", workbook.__file__]
    ran = subprocess.run(command, input=pickle.dumps((data, wanted)), capture_output=True)
    if ran.returncode and re.search(b"memory|limit exceeded", ran.stderr, re.IGNORECASE):
        raise InputError(
            f"the workbook is over the limit of {workbook.MAX_CELLS:,} cells in a sheet, counted "
            f"to its last row and column, or of {workbook.MAX_BYTES >> 20} MiB; save it as CSV"
        )
    if ran.returncode:
        cause = ran.stderr.decode(errors="replace").strip().rpartition("\n")[2].partition(": ")[2]
        raise InputError(
            f"the workbook is damaged, or needs a password: {quoted(cause)}; save it again"
        )
    names, sheets = cast(tuple[list[str], dict[str, bytes]], pickle.loads(ran.stdout))
    if wanted is not None and not sheets:
        raise InputError(f"--sheet {wanted!r} is not among {listed(names)}")
    return sheets


def _parquet_text(data: bytes) -> bytes:
    """As CSV, without nested columns."""
    try:
        import pyarrow
        import pyarrow.csv
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            "this is a Parquet file; to read it, install streamcast with its `parquet` extra, "
            "or run: pip install pyarrow"
        ) from None

    footer_bytes = int.from_bytes(data[-8:-4], "little") if data.endswith(_PARQUET) else 0
    if footer_bytes > _PARQUET_FOOTER_BYTES:
        raise InputError(f"its footer is over the limit of {_PARQUET_FOOTER_BYTES >> 20} MiB")
    with _refusing_damage("Parquet file"):
        declared = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        chunks = _checked_chunks(declared.metadata)
        names = [one.name for one in declared.schema_arrow if not pyarrow.types.is_nested(one.type)]
        # As a dictionary, a long text that stands in every row is held only once.
        repeated = list({chunk.path_in_schema for chunk in chunks if chunk.has_dictionary_page})
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data), read_dictionary=repeated)
        text = io.BytesIO()
        for batch in file.iter_batches(_PARQUET_BATCH_ROWS, columns=names, use_threads=False):
            batch.validate(full=True)
            _check_line(sum(map(_longest_repeated, batch.columns)))
            header = pyarrow.csv.WriteOptions(include_header=not text.tell())
            pyarrow.csv.write_csv(batch, text, header)
            _check_size(text.tell())
    return text.getvalue()


def _longest_repeated(column: Any) -> int:
    from pyarrow import compute, types

    if not types.is_dictionary(column.type):
        return 0
    return compute.max(compute.binary_length(column.dictionary)).as_py() or 0


def _checked_chunks(metadata: Any) -> list[Any]:
    rows, columns = metadata.num_rows, metadata.num_columns
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{rows:,} rows of {columns:,} columns are over the limits of {MAX_ROWS:,} "
            f"rows, {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells; export fewer"
        )
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(at) for group in groups for at in range(group.num_columns)]
    _check_size(sum(chunk.total_uncompressed_size for chunk in chunks))
    return chunks
