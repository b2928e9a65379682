"""The sizes of groups or regions, and where they are."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError
from jaxepi.data.tables.read_log import note_read
from jaxepi.data.tables.table import Source, read_table


def read_populations(
    source: Source | Mapping[Any, float],
    *,
    group_column: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a table with columns ``group,population[,lat,lon]``.

    Returns a data frame indexed by group, which ``Model`` takes as its ``population``. ``group_column``
    names the groups' column if there is none called ``group``.
    """
    if isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["group", "population"])
    table = read_table(source, encoding=encoding, sheet=sheet, decimal=decimal)
    size = table.column("population", "pop", "size")
    others = [column for column in table.columns if column != size]
    sizes = table.numbers(size, whole=True)
    if sizes[-1] == sizes[:-1].sum() and any("total" in cell.casefold() for cell in table.frame.iloc[-1]):
        table = replace(table, frame=table.frame.iloc[:-1])
    usual = ("location", "region", "name", *(others if len(others) == 1 else []))
    names = table.frame[table.column("group", *filter(None, [group_column]), *usual)]
    columns = {"population": table.numbers(size, whole=True)}
    latitude = table.find("lat", "latitude")
    longitude = table.find("lon", "long", "longitude", "lng")
    if latitude and longitude:
        columns |= {"lat": table.numbers(latitude), "lon": table.numbers(longitude)}
    problems = (
        (names.to_numpy() == "", "has no name"),
        (names.duplicated().to_numpy(), "is listed twice"),
        (~(columns["population"] >= 0), "needs a population of 0 or more"),
        (np.abs(columns.get("lat", 0 * columns["population"])) > 90, "has a latitude beyond 90 degrees"),
    )
    for wrong, problem in problems:
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{table.place(names.index[row])}: the group {names.iloc[row]!r} {problem}.")
    note_read(
        table.name, [str(names.name), size, *([latitude, longitude] if latitude and longitude else [])], len(names)
    )
    return pd.DataFrame(columns, index=pd.Index(list(names), name="group"))
