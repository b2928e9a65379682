"""Any file or data frame as a table of text, with the line on which each row stood."""

import datetime
import decimal
import io
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, listing, unknown_name
from jaxepi.data.files.sources import PathLike, decode, is_workbook, read_bytes
from jaxepi.data.tables.frames import Frame, as_pandas, is_frame, is_path, stored_frame
from jaxepi.data.tables.layout import Row, find_header, split_rows
from jaxepi.data.tables.read_log import IN_MEMORY
from jaxepi.data.text.names import clean, loose, simplify
from jaxepi.data.text.numbers import is_missing, parse_numbers

Source: TypeAlias = PathLike | Frame
Where = Mapping[str, Any]

MAX_COLUMNS = 50_000


def is_source(given: object) -> bool:
    """Whether this is a path, a data frame or a series."""
    return is_path(given) or is_frame(given)


@dataclass(frozen=True)
class Table:
    """Cells as text, so that codes such as "01" and "NA" survive. The frame's index is the line number."""

    name: str
    frame: pd.DataFrame
    delimiter: str = ","
    decimal: str | None = None
    top: Sequence[Row] = ()
    """The rows down to the header, which is the last of them."""

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def place(self, line: object) -> str:
        """A row's position, for messages."""
        return f"{self.name}, {'line' if self.delimiter else 'row'} {line}"

    def find(self, *names: str) -> str | None:
        """The first of these columns that exists, in any case or spacing."""
        for name in names:
            matches = [name] if name in self.columns else [c for c in self.columns if simplify(c) == simplify(name)]
            if len(matches) > 1 or (matches and f"{matches[0]} (2)" in self.columns):
                raise InputError(f"{self.name} has several columns named {name!r}. Rename all but one.")
            if matches:
                return matches[0]
        return None

    def column(self, *names: str) -> str:
        """As ``find``, but the column must exist."""
        found = self.find(*names)
        if found is not None:
            return found
        for line, cells in self.top[:-1]:
            if set(map(simplify, names)) & set(map(simplify, cells)) and len(cells) == len(self.top[-1][1]):
                raise InputError(
                    f"{self.place(self.top[-1][0])} has only text ({listing(list(map(repr, self.top[-1][1])))}), "
                    f"where later rows have numbers or dates. If line {line} is the header, mend that text."
                )
        raise unknown_name("column", names[0], self.columns, self.name)

    def mostly(self, column: str, test: Callable[[str], object]) -> bool:
        """Whether half or more of a column's filled cells pass a test, by a sample of them."""
        flags = [bool(test(cell)) for cell in self.sample(column)]
        return bool(flags) and sum(flags) >= len(flags) / 2

    def sample(self, column: str) -> list[str]:
        """Up to 200 of a column's filled cells, evenly spaced."""
        cells = self.frame[column]
        return [cell for cell in cells.iloc[:: len(cells) // 200 + 1] if not is_missing(cell)]

    def numbers(self, column: str, whole: bool = False) -> np.ndarray:
        """A column as floats, NaN where missing. ``whole`` says that counts are expected."""
        cells = self.frame[column]
        return parse_numbers(
            cells.to_numpy(object),
            lambda row: f"{self.place(cells.index[row])}, column {column!r}",
            whole=whole,
            delimiter=self.delimiter,
            decimal=self.decimal,
        )

    def unused(self, *used: str | None) -> list[str]:
        """A note that names the other columns, if any of them holds something."""
        others = [repr(column) for column in self.columns if column not in used and any(self.frame[column])]
        subject = "columns {} are" if len(others) > 1 else "column {} is"
        return [f"{self.name}: the {subject.format(listing(others, 12))} not used."] if others else []

    def select(self, where: Where) -> "Table":
        """The rows in which each column has the given value, or one of several."""
        frame = self.frame
        for name, wanted in where.items():
            cells = frame[self.column(name)]
            present, keep = list(cells.unique()), []
            for value in map(cell_text, wanted if isinstance(wanted, list | tuple | set) else [wanted]):
                matches = [value] if value in present else [cell for cell in present if loose(cell) == loose(value)]
                if not matches:
                    raise unknown_name(f"row with {cells.name} =", value, present, self.name)
                keep += matches
            frame = frame[cells.isin(keep)]
        return replace(self, frame=frame)


def read_table(
    source: Source,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    header: str = "labels",
    may_be_empty: bool = False,
) -> Table:
    """Read CSV, TSV, xlsx or Parquet, plain or in gzip or zip, or take a data frame.

    The ``header`` is a row of ``"labels"``, the ``"first_full_row"`` where labels may be numbers, or ``"none"``.
    A table with a header alone is refused, unless it ``may_be_empty``.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    if is_frame(source):
        return replace(_from_frame(as_pandas(source), IN_MEMORY, may_be_empty), decimal=decimal)
    if not is_path(source):
        raise InputError(f"Expected a path or a data frame, not {type(source).__name__}.")
    name = str(source)
    content = read_bytes(source)
    if (stored := stored_frame(content, name)) is not None:
        return replace(_from_frame(stored, name, may_be_empty), decimal=decimal)
    if is_workbook(content):
        rows, delimiter = workbook_rows(content, name, sheet), ""
    else:
        rows, delimiter = split_rows(decode(content, name, encoding), name)
    frame, top = _frame_of(rows, name, header, may_be_empty)
    return Table(name, frame, delimiter, decimal, top)


def cell_text(value: Any) -> str:
    """A typed cell as text that reads back in one way only."""
    if isinstance(value, str):
        return clean(value)
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, pd.Period):
        first = str(value.start_time)[:10]
        last = str(value.end_time)[:10]
        return last if first == last else last[:7] if value.freqstr == "M" else f"{first}/{last}"
    if isinstance(value, datetime.datetime) and value.time() != datetime.time():
        return value.isoformat(timespec="seconds")  # The time can show that the date is a day early.
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)[:10]
    if isinstance(value, float | np.floating | decimal.Decimal):
        text = str(int(value)) if float(value).is_integer() else repr(float(str(value)))
        return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text  # 1.234 could be a thousand.
    return str(value)


def _frame_of(rows: list[Row], name: str, kind: str, may_be_empty: bool = False) -> tuple[pd.DataFrame, list[Row]]:
    if not rows:
        raise InputError(f"{name} is empty.")
    if max(len(cells) for _, cells in rows) > MAX_COLUMNS:
        raise InputError(f"{name} has more than the limit of {MAX_COLUMNS:,} columns.")
    position = find_header(rows) if len(rows) > 1 else 0
    if kind != "labels":
        position = next(
            index for index, row in enumerate(rows) if sum(map(bool, row[1])) >= sum(map(bool, rows[-1][1])) - 1
        )
    if kind == "none":
        rows, position = rows[position:], None
    header = [""] * max(len(cells) for _, cells in rows) if position is None else rows[position][1]
    top = rows[: 0 if position is None else position + 1]
    body = [row for row in rows[len(top) :] if row[1] != header]
    if not body and not may_be_empty:
        raise InputError(f"{name} has a header but no rows.")
    width = len(header)
    for line, cells in body:
        if any(cells[width:]) and any(map(str.isdigit, cells[0] + cells[width])):
            raise InputError(
                f"{name}, line {line}: {len(cells)} cells under a header of {width}. "
                'Put quotes around values that contain the delimiter, such as "1,234".'
            )
    padded = [cells[:width] + [""] * (width - len(cells)) for _, cells in body]
    frame = pd.DataFrame(padded, index=[line for line, _ in body], columns=_distinct(header), dtype=object)
    return frame.loc[:, [bool(label) or any(frame.iloc[:, index]) for index, label in enumerate(header)]], top


def _distinct(labels: Iterable[str]) -> list[str]:
    seen: dict[str, int] = {}
    names = []
    for index, label in enumerate(labels):
        seen[label] = seen.get(label, 0) + 1
        names.append(f"column {index + 1}" if not label else label if seen[label] == 1 else f"{label} ({seen[label]})")
    return names


def _from_frame(source: pd.DataFrame | pd.Series, name: str, may_be_empty: bool = False) -> Table:
    frame = (
        source.to_frame("count" if source.name is None else source.name) if isinstance(source, pd.Series) else source
    )
    if frame.empty and not (may_be_empty and frame.shape[1]):
        raise InputError(f"There are no rows in {name}: it is empty.")
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index) or frame.shape[1] == 1:
        unnamed = "day" if pd.api.types.is_integer_dtype(frame.index) else "index"
        levels = [label or unnamed for label in frame.index.names]
        kept = [level for level, label in enumerate(levels) if label not in frame.columns]
        index = frame.index.set_names(levels).to_frame(index=False).iloc[:, kept]
        frame = pd.concat([index, frame.reset_index(drop=True)], axis=1)
    cells = [_column_text(frame.iloc[:, column]) for column in range(frame.shape[1])]
    columns = _distinct(map(cell_text, frame.columns))
    return Table(name, pd.DataFrame(dict(zip(columns, cells, strict=True)), dtype=object), "")


def _column_text(column: pd.Series) -> Any:
    if column.dtype == object:
        return list(map(cell_text, column))
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return np.array(list(map(cell_text, distinct.array)), object)[codes]


def workbook_rows(content: bytes, name: str, sheet: str | None) -> list[Row]:
    """The rows of a workbook's only table, or of the named sheet."""
    import openpyxl  # Slow to import and seldom needed.

    def rows_of(cells: Iterable[Sequence[Any]]) -> list[Row]:
        rows = ((line, [cell_text(value) for value in row]) for line, row in enumerate(cells, start=1))
        return [row for row in rows if any(row[1])]

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not matter here.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # Some programs record the wrong size.
            sheets = {page.title: rows_of(page.values) for page in book.worksheets}
            hidden = {page.title for page in book.worksheets if page.sheet_state != "visible"}
    except Exception as error:  # openpyxl raises whatever its XML parser does.
        raise InputError(f"{name} is a damaged workbook ({error}). Save it again.") from None
    if sheet is not None:
        if sheet not in sheets:
            raise unknown_name("sheet", sheet, sheets, name)
        return _squared(sheets[sheet])
    tables = [t for t, rows in sheets.items() if t not in hidden and sum(sum(map(bool, c)) > 1 for _, c in rows) > 1]
    if len(tables) > 1:
        raise InputError(f"{name} has several sheets with tables: {', '.join(tables)}. Choose one with --sheet.")
    return _squared(sheets[tables[0]]) if tables else []


def _squared(rows: list[Row]) -> list[Row]:
    width = max((len(cells) for _, cells in rows), default=0)
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
