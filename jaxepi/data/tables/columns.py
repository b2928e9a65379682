"""Find the counts in a long or a wide table."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, listing
from jaxepi.data.tables.date_columns import date_column_of, dates_in
from jaxepi.data.tables.table import Table, Where
from jaxepi.data.text.dates import Dates, looks_like_date, parse_dates
from jaxepi.data.text.names import plain_name, simplify, words_of
from jaxepi.data.text.numbers import censoring_interval, is_missing, is_suppressed, looks_like_number, parse_numbers
from jaxepi.data.text.weeks import SYSTEMS

_NOT_COUNTS = re.compile(
    r"lat|latitude|lon|long|longitude|fips|uid|id|code\d*|geoid|location|population|x|index|unnamed\d*|column1"
    r"|(mmwr|iso|epi)?(year|week)|month|day|zip|zipcode|postcode|(case|patient|person|record)id"
)
_OF_ONE_PERSON = re.compile(
    r"(patient)?age(in)?(years?|yrs|months|atonset)?|alter|edad|idade|eta|ct(value)?|bmi|weight"
)
_COUNT_NAMES = re.compile(r"(new|daily|weekly|confirmed)?(cases|counts?|deaths|admissions|positives|casos|falle|casi)")
_TOTAL = re.compile(r"(?i)(grand )?totals?|sum|summe|gesamt|totale")
_FOOTER = re.compile(r"(grand )?totals?\b|sum\b|summe|gesamt|totale|source|notes?\b|\*|#", re.IGNORECASE)


class Records(NamedTuple):
    """The selected counts, one entry each.

    Attributes:
        values: NaN where the cell is empty or withheld.
        limits: The least and the most that each withheld value can be, which may be infinite. NaN elsewhere.
        table: The row that each came from, without the columns of its date and its count.
        name: The column of counts.
        date_columns: Those that made the dates; none in a wide table.
    """

    dates: Dates
    values: np.ndarray
    limits: np.ndarray
    table: Table
    name: str
    date_columns: list[str]
    notes: list[str]

    @property
    def suppressed(self) -> np.ndarray:
        return ~np.isnan(self.limits[0])

    def only(self, entries: np.ndarray) -> "Records":
        """Some of the entries, by position."""
        dates, frame = self.dates._replace(days=self.dates.days[entries]), self.table.frame.iloc[entries]
        table = replace(self.table, frame=frame)
        return self._replace(dates=dates, values=self.values[entries], limits=self.limits[:, entries], table=table)

    def place(self, entry: int) -> str:
        """Where an entry's date stands, for messages."""
        return self.table.place(self.table.frame.index[entry]) if self.date_columns else f"{self.table.name}, header"


def find_records(
    table: Table,
    *,
    date_column: str | None,
    count_column: str | None,
    group_column: str | None,
    where: Where,
    date_format: str | None,
    weeks: str | None,
    line_list: bool,
    beside: str | None = None,
) -> Records:
    """Read a table with a column of dates, or one with a column for each date, as JHU's are.

    In a ``line_list`` each row is one case. A column that is read ``beside`` these is not the counts.
    """
    dated_headers = [column for column in table.columns if looks_like_date(column.removesuffix(" (2)"))]
    if date_column is None and len(dated_headers) > 1:
        named = simplify(count_column or "count")
        if line_list:
            raise InputError(f"{table.name} has a column for each date, so its rows are not cases. Use another choice.")
        if named not in ("count", "cases") and named not in simplify(table.name):
            raise InputError(
                f"{table.name} has a column for each date and none named {count_column!r}. Give the file alone."
            )
        return _wide(table.select(where), dated_headers, date_format, weeks)
    column = date_column_of(table) if date_column is None else table.column(date_column)
    table, notes = without_footer(table, column, cases=line_list)
    if line_list:
        table, notes = _with_dates(table, column, where, notes)
    # Every row helps to tell day from month, so dates are read before rows are selected.
    dates, date_columns = dates_in(table, column, date_format, weeks)
    chosen = table.select(where)
    dates = dates._replace(days=dates.days[table.frame.index.get_indexer(chosen.frame.index)])
    labels = replace(chosen, frame=chosen.frame.drop(columns=date_columns))
    if line_list:
        ones = np.ones(len(dates.days))
        notes += [
            f"Each row is counted as one case, and the numbers in {name!r} are not used."
            for name in labels.columns
            if _COUNT_NAMES.fullmatch(simplify(name)) and set(labels.sample(name)) - {"1"}
        ]
        return Records(
            dates=dates,
            values=ones,
            limits=np.full((2, len(ones)), np.nan),
            table=labels,
            name="count",
            date_columns=date_columns,
            notes=notes,
        )
    taken = {table.column(name) for name in (*where, group_column, beside) if name}
    name = _count_column(labels, taken, table.columns) if count_column is None else table.column(count_column)
    cells = chosen.frame[name]
    values, limits = _counts(chosen, cells.to_numpy(object), cells.index, [name])
    labels = replace(labels, frame=labels.frame.drop(columns=name, errors="ignore"))
    return Records(
        dates=dates, values=values, limits=limits, table=labels, name=name, date_columns=date_columns, notes=notes
    )


def describes_one_person(column: str) -> bool:
    """Whether a header names something that a case has, such as an age, and so cannot be added up."""
    return _OF_ONE_PERSON.fullmatch(simplify(column)) is not None


def names_counts(column: str) -> bool:
    """Whether a header says plainly that it is of counts."""
    return _COUNT_NAMES.fullmatch(simplify(column)) is not None


def is_identifier(column: str) -> bool:
    """Whether a header names a serial number."""
    return column in ("#", "No.", "Nr.", "case", "patient") or words_of(column)[-1:] == ["id"]


def _wide(table: Table, headers: list[str], date_format: str | None, weeks: str | None) -> Records:
    labels = [header.removesuffix(" (2)") for header in headers]
    systems = [weeks] if weeks else list(SYSTEMS)
    dates = parse_dates(labels, lambda _: f"{table.name}, header", date_format=date_format, weeks=systems)
    lines = table.frame.index
    values, limits = _counts(table, table.frame[headers].to_numpy(object).ravel(), lines, headers)
    rest = table.frame.drop(columns=headers).iloc[np.repeat(np.arange(len(lines)), len(headers))]
    dates = dates._replace(days=np.tile(dates.days, len(lines)))
    return Records(
        dates=dates,
        values=values,
        limits=limits,
        table=replace(table, frame=rest),
        name="count",
        date_columns=[],
        notes=[],
    )


def _counts(table: Table, cells: np.ndarray, lines: pd.Index, columns: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in some columns, line by line, and the limits of those that were withheld."""
    codes, distinct = pd.factorize(cells)
    censored = np.array(list(map(is_suppressed, distinct)), bool)[codes]
    least, bounds, reached = (
        np.array(part, object)[codes] for part in zip(*map(censoring_interval, distinct), strict=True)
    )
    values = parse_numbers(
        np.where(censored, bounds, cells),
        lambda cell: f"{table.place(lines[cell // len(columns)])}, column {columns[cell % len(columns)]!r}",
        whole=True,
        delimiter=table.delimiter,
        decimal=table.decimal,
    )
    whole = not np.any(values % 1 > 0)
    most = np.where(np.isnan(values), np.inf, values - (whole & ~reached.astype(bool)))
    # A table that prints its zeros withholds only what is above 0.
    least = np.maximum(least.astype(float), whole and np.any(values[~censored] == 0))
    return np.where(censored, np.nan, values), np.where(censored, [np.minimum(least, most), most], np.nan)


def _with_dates(table: Table, column: str, where: Where, notes: list[str]) -> tuple[Table, list[str]]:
    """A line list without the cases that have no date."""
    undated = table.frame[column].map(is_missing).astype(bool)
    if undated.all():
        raise InputError(f"{table.name} has no date in {column!r}.")
    lines = table.select(where).frame.index.intersection(table.frame.index[undated])
    note = f"{len(lines):,} cases have no date in {column!r}, and are left out: {table.place(listing(lines, 4))}."
    return replace(table, frame=table.frame[~undated]), notes + ([note] if len(lines) else [])


def count_columns(table: Table, taken: set[str]) -> list[str]:
    """The columns that could hold the counts."""

    def could_count(column: str) -> bool:
        return not (_NOT_COUNTS.fullmatch(simplify(column)) or describes_one_person(column) or is_identifier(column))

    def numeric(column: str) -> bool:
        return table.mostly(column, lambda cell: looks_like_number(cell) or is_suppressed(cell, surely=True))

    def fractional(column: str) -> bool:
        return any(re.search(r"[.,](?!\d{3}\b)\d*[1-9]", cell) for cell in table.sample(column))

    others = [column for column in table.columns if column not in taken]
    # A column called cases stays a rival even if it cannot be read, so that another never takes its place unasked.
    choices = [column for column in others if names_counts(column) or (could_count(column) and numeric(column))]
    choices = [column for column in choices if names_counts(column) or not fractional(column)] or choices
    if not choices and len(others) == 1 and not describes_one_person(others[0]) and numeric(others[0]):
        choices = others
    return choices


def _count_column(table: Table, taken: set[str], header: list[str]) -> str:
    choices = count_columns(table, taken)
    if len(choices) > 1:
        raise InputError(
            f"{table.name} has several columns of numbers: {listing(choices)}. Choose one with --count-column."
        )
    if not choices:
        raise InputError(
            f"{table.name} has no counts among {listing(header)}. If each row is one case, give --duplicates count. "
            "Otherwise name the counts with --count-column."
        )
    return choices[0]


def without_footer(table: Table, date_column: str, cases: bool = False) -> tuple[Table, list[str]]:
    """Drop a row of units above the data, and totals and remarks below. Rows of ``cases`` need hold no number."""
    first = table.frame.iloc[0]
    units_row = len(table.frame) > 1 and not any(looks_like_number(cell) or looks_like_date(cell) for cell in first)
    units_row = (
        units_row and not re.search(r"\d", first[date_column]) and not (cases and is_missing(first[date_column]))
    )
    frame = table.frame.iloc[int(units_row) :]
    end = len(frame)
    while end > 1:
        cells = [cell for cell in frame.iloc[end - 1] if cell]
        date = frame[date_column].iloc[end - 1]
        only_words = not any(map(looks_like_number, cells)) and not (cases and len(cells) > 1)
        remark = not cells or _FOOTER.match(cells[0]) or only_words
        dated = looks_like_date(date) or looks_like_number(date) or re.match(r"\d", date)
        # A spreadsheet's total adds up the numbers of the weeks too.
        summed = (
            cells and _TOTAL.fullmatch(cells[0]) and date.isdigit() and date not in set(frame[date_column].iloc[:-1])
        )
        if not remark or (dated and not summed):
            break
        end -= 1
    notes = (
        [f"{table.place(frame.index[end])} and any after it are a total or remarks, and were left out."]
        if end < len(frame)
        else []
    )
    return replace(table, frame=frame.iloc[:end]), notes


def names_in(table: Table, column: str) -> np.ndarray:
    """A column of names, none of which may be empty."""
    codes, distinct = pd.factorize(table.frame[column].to_numpy(object))
    names = np.array([plain_name(name) for name in distinct], object)[codes]
    unnamed = np.flatnonzero(names == "")
    if len(unnamed):
        row = unnamed[0]
        raise InputError(f"{table.place(table.frame.index[row])}: {column!r} is empty, but needs a name.")
    return names
