"""From a zip to the files in it."""

import io
import zipfile
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

from streamcast.errors import InputError
from streamcast.ingest.files import limits, source
from streamcast.ingest.files.notes import listed

ZIP = b"PK\x03\x04"
_DIRECTORY_ENTRY = b"PK\x01\x02"
_ENCRYPTED = 0x1


def open_zip(data: bytes) -> zipfile.ZipFile:
    """An archive whose members are safe to read: none can grow past the limit."""
    _check_count(data.count(_DIRECTORY_ENTRY))  # Before zipfile builds an object for each.
    with source.refusing_damage("zip or workbook"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    # zipfile never yields more than a member declares, but inflates other methods all at once.
    source.check_size(sum(member.file_size for member in archive.infolist()))
    for member in archive.infolist():
        if member.flag_bits & _ENCRYPTED:
            raise InputError("the zip needs a password; unpack it first")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(
                "the zip is compressed by another method than Deflate; unpack it first"
            )
    return archive


def is_archive(data: bytes) -> bool:
    """A workbook is a zip too, but no archive."""
    if not data.startswith(ZIP):
        return False
    names = open_zip(data).namelist()
    if "mimetype" in names and "content.xml" in names:
        raise InputError("this is an OpenDocument file; save it as CSV or xlsx")
    return not any(name.startswith("xl/") for name in names)


def members(data: bytes, pattern: str | None) -> Iterator[tuple[str, bytes]]:
    """The name and the decompressed content of each file that matches, in the order of names."""
    unpacking = _Unpacking((pattern or "*").casefold())
    yield from unpacking.files(data, depth=1)
    if not unpacking.matched:
        if not unpacking.passed_over:
            raise InputError("the zip holds no files")
        raise InputError(f"--member {pattern!r} matches none of {listed(unpacking.passed_over)}")


class _Unpacking:
    """Counts all that comes out of one zip against the limits."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern
        self._count = self._size_bytes = 0
        self.matched = False
        self.passed_over: list[str] = []

    def files(self, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if depth > limits.MAX_ZIP_DEPTH:
            raise InputError(f"zips are nested over the limit of {limits.MAX_ZIP_DEPTH} deep")
        archive = open_zip(data)
        self._count += len(archive.infolist())
        _check_count(self._count)
        for member in sorted(filter(_is_users, archive.infolist()), key=lambda one: one.filename):
            name = member.filename
            is_wanted = self._matches(name)
            if not is_wanted and not name.casefold().endswith(".zip"):
                self.passed_over.append(name)
                continue
            content = self._read(archive, member)
            if is_archive(content):
                yield from self.files(content, depth + 1)
            elif is_wanted:
                self.matched = True
                yield name, content

    def _matches(self, name: str) -> bool:
        spellings = (name, PurePosixPath(name).name)
        return any(fnmatchcase(one.casefold(), self._pattern) for one in spellings)

    def _read(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
        with source.refusing_damage("zip or workbook"), archive.open(member) as file:
            content = source.decompressed(file, spent_bytes=self._size_bytes)
        self._size_bytes += len(content)
        if content.startswith(ZIP) and not is_archive(content):
            self._size_bytes += sum(part.file_size for part in open_zip(content).infolist())
            source.check_size(self._size_bytes)
        return content


def _is_users(member: zipfile.ZipInfo) -> bool:
    """Not a folder, nor what an operating system leaves in one."""
    parts = PurePosixPath(member.filename).parts
    is_hidden = any(part.startswith((".", "~$", "__MACOSX")) and part != ".." for part in parts)
    return bool(parts) and not member.is_dir() and not is_hidden


def _check_count(count: int) -> None:
    if count > limits.MAX_MEMBERS:
        raise InputError(f"the zip is over the limit of {limits.MAX_MEMBERS:,} files; split it")
