"""Parquet, Stata, SPSS and SAS: formats whose columns have types, and whose values have labels."""

import io
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import Shared
from cbp_bayes.files.formats.opened import Opened
from cbp_bayes.files.limits import check_bytes, check_shape

#: For each column, the names of some of its stored values.
Labels = dict[Any, dict[Any, str]]


def _check_parquet_size(opened: Opened) -> None:
    """Refuse a file that would expand past the limits, before it does."""
    from pyarrow import parquet

    source = opened.source
    metadata = parquet.read_metadata(pa.BufferReader(opened.data))
    groups = [metadata.row_group(place) for place in range(metadata.num_row_groups)]
    rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
    check_shape(rows, metadata.num_columns, source)
    values = sum(group.column(i).num_values for group in groups for i in range(group.num_columns))
    size = sum(group.total_byte_size for group in groups)
    check_bytes(max(values, size // 2), source, "expands to")
    # A long text that is stored once can fill every row.
    text_types = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
    texts = [field.name for field in metadata.schema.to_arrow_schema() if field.type in text_types]
    coded = parquet.ParquetFile(pa.BufferReader(opened.data), read_dictionary=texts)
    size = 0
    for name in texts:
        for chunk in coded.read([name], use_threads=False).column(0).chunks:
            if isinstance(chunk, pa.DictionaryArray):
                size += pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
        check_bytes(size, source, "expands to")


def read_parquet(opened: Opened, options: dict[str, Any]) -> tuple[pd.DataFrame, Labels]:
    """A Parquet file, in which a named index becomes columns."""
    _check_parquet_size(opened)
    frame = pd.read_parquet(pa.BufferReader(opened.data), use_threads=False)
    return frame.reset_index(drop=not any(frame.index.names)), {}


def _describe_columns(frame: pd.DataFrame, labels: dict[str, str | None]) -> None:
    if any(labels.values()):
        frame.attrs["labels"] = Shared({name: text for name, text in labels.items() if text})


def read_stata(opened: Opened, options: dict[str, Any]) -> tuple[pd.DataFrame, Labels]:
    """A Stata file."""
    with pd.read_stata(io.BytesIO(opened.data), convert_categoricals=False, iterator=True) as file:
        frame = file.read()
        label_sets = file.value_labels()
        _describe_columns(frame, file.variable_labels())
        # Columns can share a set of labels, and pandas has no public list of who uses which.
        uses = zip(frame.columns, getattr(file, "_lbllist", frame.columns), strict=True)
    return frame, {name: label_sets[used] for name, used in uses if used in label_sets}


def with_pyreadstat(
    function: str, opened: Opened, options: dict[str, Any]
) -> tuple[pd.DataFrame, Labels]:
    """An SPSS or SAS file, as this function of pyreadstat reads it."""
    try:
        import pyreadstat
    except ImportError as error:
        raise InputError(
            f"reading {opened.suffix} files needs pyreadstat ({error}). Install the formats extra, "
            "or save the table as CSV."
        ) from error
    read = getattr(pyreadstat, function)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"table{opened.suffix}")
        file.write_bytes(opened.data)
        _, metadata = read(str(file), encoding=options.get("encoding"), metadataonly=True)
        check_shape(metadata.number_rows or 0, metadata.number_columns, opened.source)
        frame, metadata = read(str(file), encoding=options.get("encoding"))
    _describe_columns(frame, metadata.column_names_to_labels)
    return frame, metadata.variable_value_labels
