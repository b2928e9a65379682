"""The columns that tables about people share: who, and answers of yes or no."""

import unicodedata
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.data.people.groups import PERSON_NAMES
from jaxepi.data.tables.columns import names_in
from jaxepi.data.tables.table import Table
from jaxepi.data.text.names import as_in, plain_name
from jaxepi.data.text.numbers import is_missing

_YES = {"1", "yes", "y", "true", "t", "x", "+", "pos", "positive", "detected", "present", "reactive"}
_YES |= {"ja", "oui", "si", "wahr"}
_NO = {"0", "no", "n", "false", "f", "neg", "negative", "not detected", "undetected", "none detected", "absent"}
_NO |= {"non reactive", "nonreactive", "notdetected", "nein", "non", "falsch"}
_NEITHER = {"inconclusive", "indeterminate", "equivocal", "invalid", "void", "pending", "unclear", "not tested"}


def people_in(table: Table, positions: Mapping[str, int], time: str | None = None) -> tuple[str, np.ndarray]:
    """The column of people, and each row's position among those known. A message also gives the row's ``time``."""
    column = table.column(*PERSON_NAMES, "case_id")
    names = names_in(table, column)
    found = pd.Index(list(positions)).get_indexer(as_in(names, positions))
    unknown = np.flatnonzero(found < 0)
    if len(unknown):
        row = unknown[0]
        when = f", time {table.frame[time].iloc[row]}" if time else ""
        raise unknown_name("person", names[row], positions, table.place(table.frame.index[row]) + when)
    return column, found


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
