"""Any file or data frame as a table of text, with the line on which each row stood."""

import datetime
import io
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.data.layout import Row, find_header, split_rows
from jaxepi.data.numbers import parse_numbers
from jaxepi.data.sources import PathLike, decode, is_workbook, read_bytes

Source: TypeAlias = PathLike | pd.DataFrame | pd.Series
Where = Mapping[str, Any]

MAX_COLUMNS = 50_000


def is_source(given: object) -> bool:
    """Whether this is a path, a data frame or a series."""
    return isinstance(given, str | os.PathLike | pd.DataFrame | pd.Series)


def simplify(label: object) -> str:
    """A label without case, accents, spaces or punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKD", str(label)).casefold() if c.isalnum())


@dataclass(frozen=True)
class Table:
    """Cells as text, so that codes such as "01" and "NA" survive. The frame's index is the line number."""

    name: str
    frame: pd.DataFrame
    delimiter: str = ","
    decimal: str | None = None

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
        if found is None:
            raise unknown_name("column", names[0], self.columns, self.name)
        return found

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

    def select(self, where: Where) -> "Table":
        """The rows in which each column has the given value, or one of several."""
        frame = self.frame
        for name, wanted in where.items():
            cells = frame[self.column(name)]
            present, keep = list(cells.unique()), []
            for value in map(cell_text, wanted if isinstance(wanted, list | tuple | set) else [wanted]):
                matches = [value] if value in present else [cell for cell in present if _loose(cell) == _loose(value)]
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
) -> Table:
    """Read CSV, TSV or xlsx, plain or in gzip or zip, or take a data frame.

    The ``header`` is a row of ``"labels"``, or the ``"first_full_row"`` where labels may be numbers.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    if isinstance(source, pd.DataFrame | pd.Series):
        return replace(_from_frame(source), decimal=decimal)
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(f"Expected a path or a pandas data frame, not {type(source).__name__}.")
    name, content = str(source), read_bytes(source)
    if is_workbook(content):
        rows, delimiter = workbook_rows(content, name, sheet), ""
    else:
        rows, delimiter = split_rows(unicodedata.normalize("NFC", decode(content, name, encoding)), name)
    return Table(name, _frame_of(rows, name, header), delimiter, decimal)


def cell_text(value: Any) -> str:
    """A typed cell as text that reads back in one way only."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip())
    if isinstance(value, pd.Period):
        value = value.end_time
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)[:10]
    if isinstance(value, float | np.floating):
        text = str(int(value)) if float(value).is_integer() else repr(float(value))
        return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text  # 1.234 could be a thousand.
    return str(value)


def plain_name(cell: str) -> str:
    """A person's name or number. A whole number that a spreadsheet wrote as 12.0 or 1.2E+01 is 12; "012" stays."""
    cell = cell.strip() if cell.isascii() else re.sub(r"[\u00a0\u202f]", " ", cell).strip()
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    if re.fullmatch(r"(0|[1-9]\d{0,14})\.0|\d(\.\d+)?[eE]\+\d\d?", text) and float(text).is_integer():
        return str(int(float(text)))
    return text if text.isdigit() else cell


def _loose(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("\u2019", "'").split())


def _frame_of(rows: list[Row], name: str, kind: str) -> pd.DataFrame:
    if not rows:
        raise InputError(f"{name} is empty.")
    if max(len(cells) for _, cells in rows) > MAX_COLUMNS:
        raise InputError(f"{name} has more than the limit of {MAX_COLUMNS:,} columns.")
    position = find_header(rows) if len(rows) > 1 else 0
    if kind == "first_full_row":
        position = next(
            index for index, row in enumerate(rows) if sum(map(bool, row[1])) >= sum(map(bool, rows[-1][1])) - 1
        )
    header = [""] * max(len(cells) for _, cells in rows) if position is None else rows[position][1]
    body = [row for row in rows[0 if position is None else position + 1 :] if row[1] != header]
    if not body:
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
    return frame.loc[:, [bool(label) or any(frame.iloc[:, index]) for index, label in enumerate(header)]]


def _distinct(labels: Iterable[str]) -> list[str]:
    seen: dict[str, int] = {}
    names = []
    for index, label in enumerate(labels):
        seen[label] = seen.get(label, 0) + 1
        names.append(f"column {index + 1}" if not label else label if seen[label] == 1 else f"{label} ({seen[label]})")
    return names


def _from_frame(source: pd.DataFrame | pd.Series) -> Table:
    frame = (
        source.to_frame("count" if source.name is None else source.name) if isinstance(source, pd.Series) else source
    )
    if frame.empty:
        raise InputError("The data frame is empty.")
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index) or frame.shape[1] == 1:
        unnamed = "day" if pd.api.types.is_integer_dtype(frame.index) else "index"
        levels = [name or unnamed for name in frame.index.names]
        kept = [level for level, name in enumerate(levels) if name not in frame.columns]
        index = frame.index.set_names(levels).to_frame(index=False).iloc[:, kept]
        frame = pd.concat([index, frame.reset_index(drop=True)], axis=1)
    cells = [[cell_text(value) for value in frame.iloc[:, column]] for column in range(frame.shape[1])]
    columns = _distinct(map(cell_text, frame.columns))
    return Table("the data frame", pd.DataFrame(dict(zip(columns, cells, strict=True)), dtype=object), "")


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
