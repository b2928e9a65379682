"""The data frames of other libraries, and the files that hold them, as pandas frames."""

import io
import os
from typing import Any, Protocol, TypeAlias, TypeGuard

import pandas as pd

from jaxepi.core.errors import InputError


class ArrowTable(Protocol):
    """A table that speaks Arrow's protocol, as those of Polars, PyArrow and DuckDB do."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Frame: TypeAlias = pd.DataFrame | pd.Series | ArrowTable


def is_frame(given: object) -> bool:
    """Whether this is a data frame or a series, of any library."""
    return isinstance(given, pd.DataFrame | pd.Series) or hasattr(given, "__arrow_c_stream__") or _is_lazy(given)


def is_path(given: object) -> TypeGuard[str | os.PathLike[str]]:
    """Whether this names a file or a folder."""
    return isinstance(given, str | os.PathLike)


def as_pandas(given: Any) -> Any:
    """Another library's frame or series as pandas'. Anything else stays as it is."""
    if isinstance(given, pd.DataFrame | pd.Series) or not is_frame(given):
        return given
    import pyarrow

    given = given.collect() if _is_lazy(given) else given
    columns = pyarrow.chunked_array(given)
    if not pyarrow.types.is_struct(columns.type):
        return columns.to_pandas(integer_object_nulls=True).rename(getattr(given, "name", None) or None)
    return pyarrow.table(given).to_pandas(integer_object_nulls=True)


def stored_frame(content: bytes, name: str) -> pd.DataFrame | None:
    """The table in a Parquet or Arrow file, or ``None`` for any other content."""
    is_parquet = content.startswith(b"PAR1") and b"\x00" in content
    if not is_parquet and not content.startswith(b"ARROW1\x00"):
        return None
    import pyarrow.feather
    import pyarrow.parquet

    try:
        read = pyarrow.parquet.ParquetFile if is_parquet else pyarrow.feather.read_table
        stored = read(io.BytesIO(content))
        return (stored.read() if is_parquet else stored).to_pandas(integer_object_nulls=True)
    except (OSError, ValueError, KeyError, TypeError, pyarrow.ArrowException) as error:
        raise InputError(f"{name} is a damaged or cut-off Parquet or Arrow file ({error}). Save it again.") from None


def _is_lazy(given: object) -> bool:
    return hasattr(given, "collect_schema") and hasattr(given, "collect")
