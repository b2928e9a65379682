"""Who is in which household, class or pool."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxepi.data.columns import names_in
from jaxepi.data.tables import is_source, plain_name, read_table

PERSON_NAMES = ("person", "name", "id", "patient_id", "person_id")


def read_groups(source: Any, *, encoding: str | None = None, sheet: str | None = None) -> list[tuple[Any, Any]]:
    """(person, group) pairs from a dict or series by person, pairs, or a table of ``person,group``.

    With no header, they are the table's first two columns.
    """
    if isinstance(source, Mapping | pd.Series):
        return [(person, group) for person, group in source.items() if pd.isna(group) is not True]
    if not is_source(source):
        return list(source)
    table = read_table(source, encoding=encoding, sheet=sheet)
    if len(table.columns) > 1 and all(column.startswith("column ") for column in table.columns):
        person, group = table.columns[:2]
    else:
        person = table.column(*PERSON_NAMES)
        group = table.column("group", "household", "family", "class", "pool")
    grouped = replace(table, frame=table.frame[table.frame[person] != ""])
    return [
        pair for pair in zip(names_in(grouped, person), map(plain_name, grouped.frame[group]), strict=True) if pair[1]
    ]
