"""What tables of symptoms and of tests share: dates within a contact log, and answers of yes or no."""

import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError
from jaxepi.data.columns import without_footer
from jaxepi.data.contact_reader import TIME_NAMES
from jaxepi.data.contacts import Contacts
from jaxepi.data.date_columns import dates_in
from jaxepi.data.dates import day_label, span_text
from jaxepi.data.names import plain_name
from jaxepi.data.numbers import is_missing
from jaxepi.data.tables import Table

_YES = {"1", "yes", "y", "true", "t", "x", "+", "pos", "positive", "detected", "present", "reactive"}
_YES |= {"ja", "oui", "si", "wahr"}
_NO = {"0", "no", "n", "false", "f", "neg", "negative", "not detected", "undetected", "none detected", "absent"}
_NO |= {"non reactive", "nonreactive", "notdetected", "nein", "non", "falsch"}
_NEITHER = {"inconclusive", "indeterminate", "equivocal", "invalid", "void", "pending", "unclear", "not tested"}


SAMPLE_DATES = ("sample_date", "specimen_date", "collection_date", "swab_date", "test_date")


class DatedTable(NamedTuple):
    """A table, the columns of its dates, each row's day of the log, and notes on what was assumed or left out."""

    table: Table
    columns: list[str]
    day: np.ndarray
    notes: list[str]


def dated_table(table: Table, contacts: Contacts, date_format: str | None) -> DatedTable:
    """Match a table's dates to the days of a contact log."""
    time = table.column(*TIME_NAMES, *SAMPLE_DATES)
    table, notes = without_footer(table, time)
    dates, columns = dates_in(table, time, date_format)
    day = dates.days - contacts.first_day
    for row in np.flatnonzero((day < 0) | (day >= contacts.days) | (dates.dated != contacts.dated)):
        remedy = "Correct it, or widen the log with --start or --end."
        if dates.dated != contacts.dated:
            remedy = "Use dates in both files or day numbers in both. For a log in seconds, give --origin."
        raise InputError(
            f"{table.place(table.frame.index[row])}: {day_label(dates.days[row], dates.dated)} is outside the contact "
            f"log, {span_text(contacts.dates)}. {remedy}"
        )
    return DatedTable(table, columns, day, [*notes, *filter(None, [dates.note])])


def _word(cell: str) -> str:
    return " ".join(
        unicodedata.normalize("NFKC", plain_name(cell)).casefold().replace("_", " ").replace("-", " ").split()
    ).rstrip(".")


def is_free_text(table: Table, column: str) -> bool:
    """Whether a column holds words, none of which says yes or no."""
    words = {_word(cell) for cell in table.frame[column].unique() if not is_missing(cell) and cell != "+"}
    return bool(words.difference(_NEITHER)) and words.isdisjoint({*_YES, *_NO})


def answers_in(table: Table, column: str) -> np.ndarray:
    """A column as 1 for yes, 0 for no and -1 for unknown."""
    codes, distinct = pd.factorize(table.frame[column].to_numpy(object))
    words = [_word(cell) for cell in distinct]
    # Beside a plus, a minus is a result and not a missing value.
    answers = [
        0 if cell == "-" and "+" in distinct else 1 if word in _YES else 0 if word in _NO else -1
        for cell, word in zip(distinct, words, strict=True)
    ]
    for index, cell in enumerate(distinct):
        if answers[index] < 0 and not is_missing(cell) and words[index] not in _NEITHER:
            line = table.frame.index[np.argmax(codes == index)]
            raise InputError(
                f"{table.place(line)}, column {column!r}: {cell!r} is neither yes nor no. Use 1/0, "
                "yes/no or positive/negative."
            )
    return np.array(answers, np.int8)[codes]
