"""From paths, of files or of zips of files, to the readings of each file."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from streamcast.errors import InputError
from streamcast.ingest.files import archive, limits, source
from streamcast.ingest.files.formats import table_in
from streamcast.ingest.files.notes import NoTableError, Notes, counted, listed, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.readings import Readings, read_table


def read_all(paths: Sequence[Path], options: ReadOptions, notes: Notes) -> list[Readings]:
    files: list[Readings] = []
    origins: dict[str, list[str]] = {}
    """Each note, and the files that gave it."""
    rows = 0
    for path in paths:
        try:
            for name, readings, own in _read_path(path, options, notes):
                files.append(readings)
                for line in own.lines:
                    origins.setdefault(line, []).append(name)
                if (rows := rows + len(readings.times)) > limits.MAX_CELLS:
                    raise InputError(f"the files are over the limit of {limits.MAX_CELLS:,} values")
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    for line, names in origins.items():
        others = f" and {counted(len(names) - 1, 'other file')}" if len(names) > 1 else ""
        is_of_one = line.startswith("warning") and len(files) > 1
        notes.tell(f"{line} (in {names[0]}{others})" if is_of_one else line)
    return files


def _read_path(
    path: Path, options: ReadOptions, notes: Notes
) -> Iterator[tuple[str, Readings, Notes]]:
    data = source.read_bytes(path)
    if not archive.is_archive(data):
        yield _read_content(str(path), data, options)
        return
    read: list[str] = []
    passed_over: dict[str, NoTableError] = {}
    for member, content in archive.members(data, options.member):
        try:
            yield _read_content(f"{quoted(member, whole=True)} of {path}", content, options)
            read.append(member)
        except NoTableError as error:
            passed_over[member] = error.with_traceback(None)
        except InputError as error:
            raise InputError(
                f"{quoted(member)}: {error}. To read only some of the zip's files, give --member"
            ) from None
    if passed_over:
        member, cause = next(iter(passed_over.items()))
        if not read:
            raise InputError(f"{quoted(member)}: {cause}")
        notes.warn(f"left out {listed(list(passed_over))} of {path}; in the first, {cause}")
    notes.tell(f"zip: {counted(len(read), 'file')} read: {listed(read)}")


def _read_content(name: str, data: bytes, options: ReadOptions) -> tuple[str, Readings, Notes]:
    own = Notes()
    return name, read_table(table_in(data, options, own), name, options, own), own
