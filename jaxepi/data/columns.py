"""Find the dates and the counts in a long or a wide table."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, listing
from jaxepi.data.dates import Dates, looks_like_date, parse_dates
from jaxepi.data.numbers import is_missing, looks_like_number, parse_numbers
from jaxepi.data.tables import Table, Where, plain_name, simplify

_DATE_NAMES = ("date", "dates", "datum", "data", "fecha", "yearweek", "epiweek", "isoweek")
_DAY_NAMES = ("day", "days", "t", "time", "daynumber", "week", "weeknumber", "tag", "jour", "dia", "giorno")
_NOT_COUNTS = re.compile(
    r"lat|latitude|lon|long|longitude|fips|uid|id|code\d*|geoid|location|population|x|index|unnamed\d*|year|month|day|week"
)
_FOOTER = re.compile(r"(grand )?totals?\b|sum\b|summe|gesamt|totale|source|notes?\b|\*|#", re.IGNORECASE)


class Records(NamedTuple):
    """The selected counts, one entry each. ``table`` holds the row that each came from."""

    dates: Dates
    values: np.ndarray
    table: Table
    name: str
    date_label: str
    notes: list[str]


def find_records(
    table: Table,
    *,
    date_column: str | None,
    count_column: str | None,
    group_column: str | None,
    where: Where,
    date_format: str | None,
) -> Records:
    """Read a table with a column of dates, or one with a column for each date, as JHU's are."""
    dated_headers = [column for column in table.columns if looks_like_date(column.removesuffix(" (2)"))]
    if date_column is None and len(dated_headers) > 1:
        if (
            count_column is not None
            and simplify(count_column) not in ("count", "cases")
            and simplify(count_column) not in simplify(table.name)
        ):
            raise InputError(
                f"{table.name} has a column for each date and none named {count_column!r}. Give the file alone."
            )
        return _wide(table.select(where), dated_headers, date_format)
    column = _date_column(table) if date_column is None else table.column(date_column)
    table, notes = without_footer(table, column)
    cells = table.frame[column]
    year = table.find("year", "isoyear")
    if year is not None and "week" in simplify(column) and cells.str.fullmatch(r"\d\d?").all():
        cells = table.frame[year] + "-W" + cells
    # Every row helps to tell day from month, so dates are read before rows are selected.
    dates = parse_dates(
        cells.to_numpy(object),
        lambda row: table.place(cells.index[row]),
        label=column,
        date_format=date_format,
    )
    chosen = table.select(where)
    taken = {column, *map(table.column, [*where, *filter(None, [group_column])])}
    name = _count_column(chosen, taken) if count_column is None else table.column(count_column)
    dates = dates._replace(days=dates.days[table.frame.index.get_indexer(chosen.frame.index)])
    labels = replace(chosen, frame=chosen.frame.drop(columns=[column, name]))
    return Records(dates, chosen.numbers(name, whole=True), labels, name, column, notes)


def _wide(table: Table, headers: list[str], date_format: str | None) -> Records:
    labels = [header.removesuffix(" (2)") for header in headers]
    dates = parse_dates(labels, lambda _: f"{table.name}, header", date_format=date_format)
    lines, width = table.frame.index, len(headers)
    values = parse_numbers(
        table.frame[headers].to_numpy(object).ravel(),
        lambda cell: f"{table.place(lines[cell // width])}, column {headers[cell % width]!r}",
        whole=True,
        delimiter=table.delimiter,
        decimal=table.decimal,
    )
    rest = table.frame.drop(columns=headers).iloc[np.repeat(np.arange(len(lines)), width)]
    return Records(
        dates._replace(days=np.tile(dates.days, len(lines))),
        values,
        replace(table, frame=rest),
        "count",
        "",
        [],
    )


def _sample(table: Table, column: str) -> list[str]:
    cells = table.frame[column]
    return [cell for cell in cells.iloc[:: len(cells) // 200 + 1] if not is_missing(cell)]


def _mostly(flags: list[bool]) -> bool:
    return bool(flags) and sum(flags) >= len(flags) / 2


def _date_column(table: Table) -> str:
    dated = [column for column in table.columns if _mostly([looks_like_date(cell) for cell in _sample(table, column)])]
    if len(dated) > 1:
        dated = [column for column in dated if simplify(column) in _DATE_NAMES] or dated
    if len(dated) > 1:
        raise InputError(f"{table.name} has several columns of dates: {listing(dated)}. Choose one with --date-column.")
    found = dated[0] if dated else table.find(*_DATE_NAMES, *_DAY_NAMES)
    if found is None:
        raise InputError(
            f"{table.name} has no column of dates among {listing(table.columns)}. Name it with --date-column."
        )
    return found


def _count_column(table: Table, taken: set[str]) -> str:
    others = [column for column in table.columns if column not in taken]
    numeric = [column for column in others if _mostly([looks_like_number(cell) for cell in _sample(table, column)])]

    def row_numbers(column: str) -> bool:
        return column == "column 1" or column in ("#", "No.", "Nr.")

    def fractional(column: str) -> bool:
        return any(re.search(r"[.,](?!\d{3}\b)\d*[1-9]", cell) for cell in _sample(table, column))

    choices = [column for column in numeric if not _NOT_COUNTS.fullmatch(simplify(column)) and not row_numbers(column)]
    choices = (
        [column for column in choices if not fractional(column)] or choices or (others if len(others) == 1 else [])
    )
    if len(choices) != 1:
        found = (
            f"several columns of numbers: {listing(choices)}"
            if choices
            else f"no counts among {listing(table.columns)}"
        )
        raise InputError(f"{table.name} has {found}. Choose one with --count-column.")
    return choices[0]


def without_footer(table: Table, date_column: str) -> tuple[Table, list[str]]:
    """Drop a row of units above the data, and totals and remarks below."""
    first = table.frame.iloc[0]
    units_row = len(table.frame) > 1 and not any(looks_like_number(cell) or looks_like_date(cell) for cell in first)
    frame = table.frame.iloc[int(units_row and not re.search(r"\d", first[date_column])) :]
    end = len(frame)
    while end > 1:
        cells = [cell for cell in frame.iloc[end - 1] if cell]
        date = frame[date_column].iloc[end - 1]
        remark = not cells or _FOOTER.match(cells[0]) or not any(map(looks_like_number, cells))
        if looks_like_date(date) or looks_like_number(date) or not remark or re.match(r"\d", date):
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
    for row in np.flatnonzero(names == ""):
        raise InputError(f"{table.place(table.frame.index[row])}: {column!r} is empty, but needs a name.")
    return names


def times_in(table: Table, column: str, date_format: str | None) -> Dates:
    """A column of dates or day numbers."""
    cells = table.frame[column]
    return parse_dates(
        cells.to_numpy(object), lambda row: table.place(cells.index[row]), label=column, date_format=date_format
    )
