"""Known values by date, for a model's parameters."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, listing
from jaxepi.core.findings import announce
from jaxepi.data.series import periods
from jaxepi.data.series.count_grid import MAX_CELLS, MAX_DAYS
from jaxepi.data.tables.columns import names_in, without_footer
from jaxepi.data.tables.date_columns import date_column_of, dates_in
from jaxepi.data.tables.read_log import note_read
from jaxepi.data.tables.table import Source, Table, Where, read_table
from jaxepi.data.text.dates import day_label, parse_time
from jaxepi.data.text.names import look_alikes
from jaxepi.data.text.numbers import looks_like_number


class DatedValues(NamedTuple):
    """``values`` by day from ``first_day`` and by series, NaN where there is none."""

    first_day: int
    dated: bool
    values: np.ndarray
    groups: tuple[str, ...] | None


def read_dated_values(
    source: Source | Mapping[Any, Any],
    *,
    column: str | None,
    date_column: str | None,
    group_column: str | None,
    where: Where | None,
    date_format: str | None,
    **reading: Any,
) -> DatedValues:
    """From a series or a dict by date, a dict of those by group, or a table, which is read with ``reading``."""
    if not isinstance(where, Mapping | None):
        raise InputError(f"A covariate's where gives a value by column, such as {{region: north}}, not {where!r}.")
    if isinstance(source, Mapping):
        entries, dated = _listed(source)
    else:
        table = read_table(_with_numbers(source), **reading)
        entries, dated = _tabled(table, column, date_column, group_column, where or {}, date_format)
    return DatedValues(*_by_day(entries, dated))


def as_mapping(covariate: DatedValues) -> dict[str, Any]:
    """Its values as a model file holds them."""

    def by_date(values: np.ndarray) -> dict[str, float]:
        labels = (day_label(covariate.first_day + day, covariate.dated) for day in range(len(values)))
        return {label.removeprefix("day "): float(x) for label, x in zip(labels, values, strict=True) if x == x}

    series = list(map(by_date, covariate.values.T))
    return dict(zip(covariate.groups, series, strict=True)) if covariate.groups else series[0]


def _with_numbers(source: Source) -> Source:
    """True and false as 1 and 0."""
    if isinstance(source, pd.DataFrame):
        return source.astype(dict.fromkeys(source.select_dtypes(["bool", "boolean"]), float))
    return source.astype(float) if isinstance(source, pd.Series) and source.dtype.kind == "b" else source


def _listed(source: Mapping[Any, Any]) -> tuple[pd.DataFrame, bool]:
    grouped = bool(source) and all(hasattr(series, "items") for series in source.values())
    listed = [(*pair, str(group)) for group, x in (source.items() if grouped else [("", source)]) for pair in x.items()]
    if not all(re.fullmatch(r"-?\d+(\.0)?|\d{4}-\d\d-\d\d([ T].*)?", str(time)) for time, _, _ in listed) or any(
        isinstance(time, pd.Period) for time, _, _ in listed
    ):
        # Weeks, months and other spellings are read as a table's are.
        frame = pd.DataFrame(listed, columns=["date", "value", "group"]).iloc[:, : 2 + grouped]
        return _tabled(read_table(_with_numbers(frame)), "value", "date", None, {}, None)
    rows, kinds = [], set()
    for time, value, group in listed:
        day, dated = parse_time(time, "A covariate")
        if not isinstance(value, Real | np.bool_) and pd.isna(value) is not True:
            raise InputError(f"A covariate's value on {day_label(day, dated)} is {value!r}, not a number.")
        rows.append((day, group, np.nan if pd.isna(value) else float(value), "The covariate"))
        kinds.add(dated)
    if len(kinds) > 1:
        raise InputError("A covariate has both dates and day numbers. Use the same for all.")
    return pd.DataFrame(rows, columns=["day", "group", "value", "place"]), True in kinds


def _tabled(
    table: Table,
    column: str | None,
    date_column: str | None,
    group_column: str | None,
    where: Where,
    date_format: str | None,
) -> tuple[pd.DataFrame, bool]:
    date_column = date_column_of(table) if date_column is None else table.column(date_column)
    table, notes = without_footer(table, date_column)
    dates, date_columns = dates_in(table, date_column, date_format)
    chosen = table.select(where)
    days = dates.days[table.frame.index.get_indexer(chosen.frame.index)]
    group_column = table.find("group") if group_column is None else table.column(group_column)
    taken = {*date_columns, group_column, *map(table.column, where)}
    numeric = [name for name in table.columns if name not in taken and chosen.mostly(name, looks_like_number)]
    columns = numeric if column is None else [table.column(column)]
    if not columns or (group_column and len(columns) > 1):
        raise InputError(f"{table.name} needs one column of values among {listing(table.columns)}. Give column=.")
    if dates.unit != "day":
        notes.append(f"In {table.name}, each value is taken for every day of its {dates.unit}.")
    groups = names_in(chosen, group_column) if group_column else ""
    announce([*notes, *filter(None, [dates.note]), *look_alikes(dict.fromkeys(groups), table.name)], stacklevel=3)
    note_read(table.name, [*date_columns, *columns], len(days), days, dates.dated)
    place = list(map(table.place, chosen.frame.index))
    entries = pd.concat(
        pd.DataFrame(
            {"day": days, "group": name if len(columns) > 1 else groups, "value": chosen.numbers(name)}
        ).assign(place=place)
        for name in columns
    )
    return (entries if dates.unit == "day" else _over_periods(entries, days, dates.unit)), dates.dated


def _over_periods(entries: pd.DataFrame, days: Sequence[int] | np.ndarray, unit: str) -> pd.DataFrame:
    marks, _, spans = periods.periods_between(np.unique(days), unit, False)
    lengths = spans[np.searchsorted(marks, entries["day"])]
    repeated = entries.iloc[np.repeat(np.arange(len(entries)), lengths)]
    return repeated.assign(day=repeated["day"].to_numpy() - np.concatenate(list(map(np.arange, lengths))))


def _by_day(entries: pd.DataFrame, dated: bool) -> tuple[int, bool, np.ndarray, tuple[str, ...] | None]:
    entries = entries.dropna(subset="value").drop_duplicates(["day", "group", "value"])
    if entries.empty:
        raise InputError("The covariate has no values.")
    repeated = entries[entries.duplicated(["day", "group"])]
    if len(repeated):
        entry = next(repeated.itertuples())
        raise InputError(
            f"{entry.place} has a second value for {day_label(entry.day, dated)}. "
            "Name the groups with group_column=, or choose rows with where=."
        )
    infinite = entries[np.isinf(entries["value"])]
    if len(infinite):
        entry = next(infinite.itertuples())
        raise InputError(f"{entry.place} is infinite on {day_label(entry.day, dated)}.")
    first = int(entries["day"].min())
    last = int(entries["day"].max())
    series, groups = pd.factorize(entries["group"].to_numpy(object))
    if last - first > MAX_DAYS or (last - first) * len(groups) > MAX_CELLS:
        ends = " to ".join(day_label(day, dated) for day in (first, last))
        raise InputError(f"The covariate runs from {ends}, which is too long. Look for a mistyped date.")
    values = np.full((last + 1 - first, len(groups)), np.nan)
    values[entries["day"].to_numpy() - first, series] = entries["value"]
    return first, dated, values, tuple(groups) if any(groups) else None
