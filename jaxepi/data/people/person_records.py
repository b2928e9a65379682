"""What tables of symptoms, onsets and tests share: dates within a contact log."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxepi.core.errors import InputError
from jaxepi.core.findings import announce
from jaxepi.data.people.contact_reader import TIME_NAMES
from jaxepi.data.people.contacts import Contacts
from jaxepi.data.tables.columns import without_footer
from jaxepi.data.tables.date_columns import dates_in
from jaxepi.data.tables.outlying_dates import check_outlying_dates
from jaxepi.data.tables.table import Table
from jaxepi.data.text.dates import Dates, day_label, day_labels, span_text
from jaxepi.data.text.numbers import is_missing

SAMPLE_DATES = ("sample_date", "specimen_date", "collection_date", "swab_date", "sampled")
TEST_DATES = (*SAMPLE_DATES, *TIME_NAMES, "test_date")
"""A test speaks of the day of its sample, so that column comes first."""
ONSET_DATES = ("onset", "onset_date", "date_of_onset", "date_onset", "symptom_onset", *TIME_NAMES)
DIARY_DATES = (*TIME_NAMES, *SAMPLE_DATES, "test_date")


class DatedTable(NamedTuple):
    """A table, the columns of its dates, each row's day of the log, and notes on what was assumed or left out."""

    table: Table
    columns: list[str]
    day: np.ndarray
    notes: list[str]


def read_dates(
    table: Table, names: Sequence[str], date_format: str | None
) -> tuple[Table, list[str], Dates, list[str]]:
    """The table without its footer, the columns of its dates, those dates, and notes.

    The dates are in the first column with one of the ``names``. Where that is empty, the next such column stands in.
    """
    time = table.column(*names)
    later = names[next(index for index, name in enumerate(names) if table.find(name)) + 1 :]
    spare = table.find(*later)
    blank = table.frame[time].map(is_missing)
    notes = []
    if spare and blank.any() and table.find(*SAMPLE_DATES) == time:
        table = replace(table, frame=table.frame.assign(**{time: table.frame[time].mask(blank, table.frame[spare])}))
        notes.append(f"{table.name}: {blank.sum():,} rows have no {time!r}, so their {spare!r} stands for it.")
    table, footer = without_footer(table, time)
    dates, columns = dates_in(table, time, date_format)
    return table, columns, dates, [*notes, *footer, *filter(None, [dates.note])]


def dated_table(table: Table, contacts: Contacts, names: Sequence[str], date_format: str | None) -> DatedTable:
    """Match a table's dates to the days of a contact log."""
    table, columns, dates, notes = read_dates(table, names, date_format)
    day = dates.days - contacts.first_day
    outside = np.flatnonzero((day < 0) | (day >= contacts.days) | (dates.dated != contacts.dated))
    if len(outside):
        row = outside[0]
        remedy = "Correct it, or widen the log with --start or --end."
        if dates.dated != contacts.dated:
            remedy = "Use dates in both files or day numbers in both. For a log in seconds, give --origin."
        raise InputError(
            f"{table.place(table.frame.index[row])}: {day_label(dates.days[row], dates.dated)} is outside the contact "
            f"log, {span_text(contacts.dates)}. {remedy}"
        )
    return DatedTable(table, columns, day, notes)


def span_of(tables: Iterable[tuple[Table, Sequence[str]]], date_format: str | None, lead: int) -> tuple[Any, Any]:
    """The days that records cover, from ``lead`` days before the first. Each table has the names of its dates."""
    ends: dict[bool, list[int]] = {}
    for table, names in tables:
        table, _, dates, _ = read_dates(table, names, date_format)
        announce(check_outlying_dates(dates, partial(_place, table)))
        ends.setdefault(dates.dated, []).extend([dates.days.min(), dates.days.max()])
    if len(ends) != 1:
        raise InputError(
            "With no contact log, give --start and --end, or records that all use dates or all day numbers."
        )
    ((dated, days),) = ends.items()
    # Day numbers seldom run below 0, and should not begin to here.
    first = min(days) - lead if dated or min(days) < 0 else max(min(days) - lead, 0)
    return tuple(day_labels(np.array([first, max(days)]), dated))


def _place(table: Table, row: int) -> str:
    return table.place(table.frame.index[row])
