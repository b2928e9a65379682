"""Forecast hubs' files: locations, observed counts, and hubverse quantile forecasts. Location codes stay text."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, JaxepiWarning, listing
from jaxepi.data.columns import names_in, times_in
from jaxepi.data.count_reader import read_counts
from jaxepi.data.counts import Counts
from jaxepi.data.dates import day_labels
from jaxepi.data.sources import PathLike
from jaxepi.data.tables import Source, Table, read_table, simplify

TASK = ["reference_date", "horizon", "target", "target_end_date", "location"]
"""The columns that name one forecast."""

COLUMNS = [*TASK, "output_type", "output_type_id", "value"]

_LOCATION = ("location", "group", "region", "fips")
_SUFFIXES = {".csv", ".tsv", ".gz", ".zip", ".xlsx", ".parquet"}


def read_locations(source: Source) -> pd.Series:
    """Each location's population, from a table with ``location,population``. It is NaN where the cell is empty."""
    if isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["location", "population"])
    table = read_table(source)
    names = pd.Index(names_in(table, table.column(*_LOCATION)), name="location")
    for row in np.flatnonzero(names.duplicated()):
        raise InputError(f"{table.place(table.frame.index[row])}: the location {names[row]!r} is listed twice.")
    return pd.Series(table.numbers(table.column("population", "pop"), whole=True), names, name="population")


def read_target_data(source: Source | Counts, **selection: Any) -> Counts:
    """``read_counts`` by location. A hub's columns ``location`` and ``value`` or ``observation`` need no naming."""
    if isinstance(source, Counts):
        counts = source
    else:
        table = read_table(source, encoding=selection.get("encoding"), sheet=selection.get("sheet"))
        found = {"group_column": table.find(*_LOCATION), "count_column": table.find("value", "observation")}
        selection.update({name: selection.get(name) or found[name] for name in found})
        counts = read_counts(source, **selection)
    if counts.groups is None or not counts.dated:
        raise InputError("These counts need calendar dates and a column of locations. Name it with --group-column.")
    return counts


def read_hub(
    source: Source, *, encoding: str | None = None, sheet: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """The quantile rows of a hubverse file, or of every file in a folder. Other types of output are left out.

    ``origin_date`` or ``forecast_date`` may stand for ``reference_date``. If ``target_end_date`` or ``horizon`` is
    absent, it follows from the other in weeks.
    """
    options: dict[str, Any] = {"encoding": encoding, "sheet": sheet, "decimal": decimal}
    if not isinstance(source, pd.DataFrame | pd.Series) and Path(source).is_dir():
        return pd.concat([read_hub(file, **options) for file in tables_in(source)], ignore_index=True)
    table = read_table(_from_parquet(source), **options)
    kind = table.column("output_type", "type")
    spellings = {cell: simplify(cell) for cell in table.frame[kind].unique()}
    table = replace(table, frame=table.frame.assign(**{kind: table.frame[kind].map(spellings)}))
    others = set(spellings.values()) - {"quantile"}
    table = table.select({kind: "quantile"})
    if others:
        warnings.warn(f"Rows of type {', '.join(sorted(others))} were left out.", JaxepiWarning, stacklevel=2)
    reference = _days(table, table.column("reference_date", "origin_date", "forecast_date"))
    end_column = table.find("target_end_date", "target_date")
    if table.find("horizon") or not end_column:
        horizon = table.numbers(table.column("horizon"))
    else:
        horizon = np.ceil((_days(table, end_column) - reference) / 7)
    level, value = (table.numbers(table.column(*names)) for names in (("output_type_id", "quantile"), ("value",)))
    locations = names_in(table, table.column(*_LOCATION))
    for wrong, problem in (
        (~np.isfinite(horizon), "no horizon"),
        (~((level > 0) & (level < 1)), "a quantile level that is not between 0 and 1"),
        (~np.isfinite(value), "no value"),
    ):
        for row in np.flatnonzero(wrong):
            raise InputError(f"{table.place(table.frame.index[row])}: location {locations[row]!r} has {problem}.")
    end = _days(table, end_column) if end_column else reference + 7 * horizon.astype(int)
    target = table.frame[name].to_numpy() if (name := table.find("target")) else ""
    columns = (
        day_labels(reference, True), horizon.astype(int), target, day_labels(end, True), locations,
        "quantile", level.round(9), value,
    )  # fmt: skip
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def tables_in(folder: PathLike) -> list[Path]:
    """A folder's data files, in order of name."""
    files = sorted(f for f in Path(folder).iterdir() if f.suffix.lower() in _SUFFIXES and not f.name.startswith("."))
    if not files:
        inner = listing(sorted(entry.name for entry in Path(folder).iterdir() if entry.is_dir()), 6)
        raise InputError(
            f"The folder {folder} holds no data file." + (f" Choose one of its own: {inner}." if inner else "")
        )
    return files


def _from_parquet(source: Source) -> Source:
    if isinstance(source, pd.DataFrame | pd.Series) or Path(source).suffix.lower() != ".parquet":
        return source
    try:
        return pd.read_parquet(source)
    except ImportError:
        raise InputError(f"To read {source}, install pyarrow.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {source}: {error}") from None


def _days(table: Table, column: str) -> np.ndarray:
    times = times_in(table, column, None)
    if not times.dated:
        raise InputError(f"{table.name}: column {column!r} must hold calendar dates.")
    return times.days
