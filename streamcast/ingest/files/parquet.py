"""From a Parquet file to rows of cells."""

from collections.abc import Iterator
from typing import Any

from streamcast.errors import InputError
from streamcast.ingest.files import limits, source
from streamcast.ingest.files.row import Row
from streamcast.ingest.files.workbook import cell_text

PARQUET = b"PAR1"
_BATCH_ROWS = 1024
_FOOTER_BYTES = 2**24


def parquet_rows(data: bytes) -> Iterator[Row]:
    """The column names come first, as line 1. Nested columns are left out."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            "this is a Parquet file; to read it, install streamcast with its `parquet` extra, "
            "or run: pip install pyarrow"
        ) from None

    with source.refusing_damage("Parquet file"):
        if int.from_bytes(data[-8:-4], "little") > _FOOTER_BYTES and data.endswith(PARQUET):
            raise InputError(f"the Parquet footer is over the limit of {_FOOTER_BYTES >> 20} MiB")
        declared = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        _check_declared(declared.metadata)
        names = [one.name for one in declared.schema_arrow if not pyarrow.types.is_nested(one.type)]
        # As a dictionary, a long text that stands in every row is held only once.
        file = pyarrow.parquet.ParquetFile(
            pyarrow.BufferReader(data), read_dictionary=_dictionary_columns(declared.metadata)
        )
        yield 1, names
        line = 2
        for batch in file.iter_batches(_BATCH_ROWS, columns=names, use_threads=False):
            for cells in zip(*(_cells(pyarrow, column) for column in batch.columns), strict=True):
                yield line, list(cells)
                line += 1


def _chunks(metadata: Any) -> Iterator[Any]:
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        yield from map(group.column, range(group.num_columns))


def _check_declared(metadata: Any) -> None:
    rows, columns = metadata.num_rows, metadata.num_columns
    if rows > limits.MAX_ROWS or columns > limits.MAX_COLUMNS or rows * columns > limits.MAX_CELLS:
        raise InputError(
            f"{rows:,} rows of {columns:,} columns are over the limits of {limits.MAX_ROWS:,} "
            f"rows, {limits.MAX_COLUMNS:,} columns and {limits.MAX_CELLS:,} cells; export fewer"
        )
    source.check_size(sum(chunk.total_uncompressed_size for chunk in _chunks(metadata)))


def _dictionary_columns(metadata: Any) -> list[str]:
    return list({one.path_in_schema for one in _chunks(metadata) if one.has_dictionary_page})


def _cells(pyarrow: Any, column: Any) -> list[str]:
    kind, types = column.type, pyarrow.types
    if types.is_dictionary(kind):
        column.validate(full=True)
        used = column.indices.unique().drop_null()
        texts = _cells(pyarrow, column.dictionary.take(used))
        spelled = dict(zip(used.to_pylist(), texts, strict=True))
        return [spelled.get(index, "") for index in column.indices.to_pylist()]
    if types.is_timestamp(kind):
        # One with a zone is stored in UTC.
        texts = column.cast(pyarrow.timestamp(kind.unit)).cast(pyarrow.string()).to_pylist()
        return [text + "Z" * bool(kind.tz) if text else "" for text in texts]
    if types.is_float32(kind) or types.is_decimal(kind):
        # By way of text, 514.24 does not become 514.2399902.
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())
    elif types.is_binary(kind) or types.is_date(kind) or types.is_time(kind):
        column = column.cast(pyarrow.string(), safe=False)
    cells = [cell_text(value) for value in column.to_pylist()]
    if max(map(len, cells), default=0) >= limits.MAX_LINE_CHARACTERS:
        raise InputError(f"a cell reaches the limit of {limits.MAX_LINE_CHARACTERS:,} characters")
    return cells
