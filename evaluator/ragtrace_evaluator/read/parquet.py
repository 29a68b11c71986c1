"""Rows of a Parquet file, with the values that JSON would have."""

import math
from collections.abc import Iterator
from datetime import date, time
from decimal import Decimal
from typing import Any

from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.read.limits import MAX_LINE_BYTES, TOO_DEEP, TOO_LONG, check_limits
from ragtrace_evaluator.read.rows import composed
from ragtrace_evaluator.read.sources import Source


def parquet_rows(source: Source) -> Iterator[tuple[str, dict[Any, Any]]]:
    arrow = require("pyarrow", "parquet", f"reading {source}")
    parquet = require("pyarrow.parquet", "parquet", f"reading {source}")
    with source.unpacked() as file:
        try:
            table = parquet.ParquetFile(file)
            names = [name for name in table.schema_arrow.names if not name.startswith("__index_level_")]
            _check_sizes(table.metadata, source)
            batches = table.iter_batches(512, columns=names, use_threads=False)
            for number, row in enumerate((row for batch in batches for row in batch.to_pylist()), 1):
                check_limits(row, f"{source}, row {number}")
                yield f"row {number}", composed({name: _plain(value) for name, value in row.items()})
        except (arrow.ArrowException, OSError, ValueError) as error:
            if isinstance(error, InputError | MemoryError):
                raise
            if "too deeply nested" in str(error):
                raise InputError(f"{source}: {TOO_DEEP}") from None
            reason = str(error).partition("\n")[0]
            raise InputError(f"{source}: cannot be read as Parquet ({reason}); copy or write the file again") from None


def _check_sizes(metadata: Any, source: Source) -> None:
    """From the footer, before anything is unpacked."""
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            if column.total_uncompressed_size > (MAX_LINE_BYTES + 2**16) * max(group.num_rows, 1):
                raise InputError(f"{source}: column {column.path_in_schema!r}: {TOO_LONG}")


def _plain(value: Any) -> Any:
    if isinstance(value, list) and value and isinstance(value[0], tuple):
        value = dict(value)  # a map
    if isinstance(value, dict):
        # A column of objects has every key that any row has, with null for those that this row lacks.
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return None if math.isnan(value) else value
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is None or isinstance(value, str | int) else str(value)
