"""Write tables in the format that their file's name says. Users' text never becomes a spreadsheet's formula."""

import gzip
import io
from pathlib import Path
from typing import Any

import pandas as pd

from jaxepi.core.errors import InputError
from jaxepi.data.files.sources import PathLike
from jaxepi.data.files.staging import write_bytes
from jaxepi.data.text.names import FORMULA_START

_OTHER_FORMATS = (".json", ".zip", ".xls", ".ods", ".arrow", ".feather", ".nc", ".html", ".rds", ".bz2", ".xz", ".zst")


def csv_text(frame: pd.DataFrame, delimiter: str = ",") -> str:
    """CSV with ISO dates and ``true`` or ``false``. Text that would be a formula gets a leading apostrophe."""
    options = {"lineterminator": "\n", "date_format": "%Y-%m-%d", "float_format": "%.12g"}
    return _inert_frame(frame).to_csv(index=False, sep=delimiter, **options)


def check_table_format(path: PathLike) -> None:
    """Refuse a name that promises a format which ``write_table`` does not write."""
    if (suffix := Path(path).suffix.lower()) in _OTHER_FORMATS:
        raise InputError(f"Cannot write {path} as {suffix}. Name it .csv, .csv.gz, .tsv, .xlsx or .parquet.")


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write Parquet, a workbook or TSV if the name says so, and else ``csv_text``; in gzip if it ends in .gz."""
    check_table_format(path)
    name = Path(path).name.lower()
    buffer = io.BytesIO()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix == ".parquet":
        _write_parquet(frame, buffer)
    elif suffix == ".xlsx":
        _inert_frame(frame).to_excel(buffer, index=False, engine="openpyxl")
    else:
        buffer.write(csv_text(frame, "\t" if suffix == ".tsv" else ",").encode())
    write_bytes(path, gzip.compress(buffer.getvalue(), mtime=0) if name.endswith(".gz") else buffer.getvalue())


def _write_parquet(frame: pd.DataFrame, buffer: io.BytesIO) -> None:
    import pyarrow.parquet

    table = pyarrow.Table.from_pandas(frame, preserve_index=False)
    # Hubs check for plain strings, and pandas 3 gives large ones.
    fields = (f.with_type(pyarrow.string()) if f.type == pyarrow.large_string() else f for f in table.schema)
    pyarrow.parquet.write_table(table.cast(pyarrow.schema(fields)), buffer)


def number_text(value: float) -> str:
    """A number for people to read: four significant digits, or whole with thousands separators."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.4g}"


def _inert_frame(frame: pd.DataFrame) -> pd.DataFrame:
    safe = frame.rename(columns=_inert)
    for column in safe:
        if pd.api.types.is_bool_dtype(safe[column]):
            safe[column] = safe[column].map({True: "true", False: "false"})
        elif safe[column].dtype.kind == "O":
            safe[column] = safe[column].map(_inert)
    return safe


def _inert(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and FORMULA_START.match(cell) else cell
