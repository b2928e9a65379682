"""Who is in which household, class or pool."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError
from jaxepi.data.columns import names_in
from jaxepi.data.names import look_alikes, plain_name
from jaxepi.data.receipts import note_read
from jaxepi.data.tables import cell_text, is_source, read_table

PERSON_NAMES = ("person", "name", "id", "patient_id", "person_id")


def read_groups(
    source: Any, *, encoding: str | None = None, sheet: str | None = None
) -> tuple[list[tuple[Any, Any]], list[str]]:
    """(person, group) pairs from a dict or series by person, pairs, or a table of ``person,group``; and notes.

    With no header, they are the table's first two columns.
    """
    if isinstance(source, Mapping | pd.Series) or not is_source(source):
        return _given_pairs(source.items() if hasattr(source, "items") else source), []
    table = read_table(source, encoding=encoding, sheet=sheet)
    if len(table.columns) > 1 and all(column.startswith("column ") for column in table.columns):
        person, group = table.columns[:2]
    else:
        person = table.column(*PERSON_NAMES)
        group = table.column("group", "household", "family", "class", "pool")
    grouped = replace(table, frame=table.frame[table.frame[person] != ""])
    pairs = zip(names_in(grouped, person), map(plain_name, grouped.frame[group]), strict=True)
    notes = table.unused(person, group) + look_alikes(grouped.frame[group].unique(), table.name)
    note_read(table.name, (person, group), len(grouped.frame))
    return [pair for pair in pairs if pair[1]], notes


def _given_pairs(given: Any) -> list[tuple[Any, Any]]:
    pairs = list(given) if np.iterable(given) else [given]
    if not all(isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2 for pair in pairs):
        raise InputError("Groups are a dict by person, (person, group) pairs, or a table of person,group.")
    if any(isinstance(group, list | set | np.ndarray) for _, group in pairs):
        raise InputError("Give one group by person, not a list. For someone in several, give (person, group) pairs.")
    # pandas turns whole numbers into floats, and an empty group means none.
    return [(_whole(person), _whole(group)) for person, group in pairs if cell_text(group)]


def _whole(name: Any) -> Any:
    return int(name) if isinstance(name, float) and name.is_integer() else name
