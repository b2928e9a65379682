"""Tables that say when each count became known: line lists, counts by two dates, and vintages."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, listing
from jaxepi.data.series.count_grid import day_among
from jaxepi.data.series.counts import Counts, ages_of
from jaxepi.data.tables.columns import Records, count_columns, describes_one_person, is_identifier, names_counts
from jaxepi.data.tables.date_columns import dates_in
from jaxepi.data.tables.repeats import combine, names_vintages
from jaxepi.data.tables.table import Table
from jaxepi.data.text.dates import day_label, looks_like_date
from jaxepi.data.text.numbers import is_missing

LONGEST_DELAY = 120
"""In report periods. Later reports are counted, but teach nothing about delays."""

_MOST_EARLY = 0.25
_MOST_MISSED = 30


@dataclass(frozen=True)
class Reports:
    """What was known by ``as_of``.

    Attributes:
        records: One entry for each date and group, as it then stood.
        changes: Columns ``day,group,report,change``: what each report added to a count.
        vintages: Whether the table restates its counts. If not, a date with no row is 0.
        lines: Those of the table that were known by then.
    """

    records: Records
    changes: pd.DataFrame
    as_of: int
    vintages: bool
    lines: pd.Index


def lists_cases(table: Table, taken: set[str]) -> bool:
    """Whether each row is one case: no column holds counts, or those that could stand beside a person's details."""
    dated = {column for column in table.columns if table.mostly(column, looks_like_date)}
    choices = count_columns(table, taken | dated)
    personal = any(is_identifier(column) or describes_one_person(column) for column in set(table.columns) - taken)
    return not choices or (personal and not any(map(names_counts, choices)) and len(table.columns) > len(taken) + 2)


def known_by(
    records: Records,
    column: str,
    as_of: Any,
    group_column: str | None,
    duplicates: str | None,
    date_format: str | None,
    may_stop: bool,
) -> Reports:
    """The records as they stood on a day, by default that of the last report. ``column`` dates each report.

    Reports that end long before that day are refused, unless something else shows that they ``may_stop``.
    """
    records, reported, notes = _with_report_days(records, column, date_format, keep_undated=as_of is None)
    dated = records.dates.dated
    today = int(np.nanmax(reported)) if as_of is None else day_among(as_of, dated, "--as-of")
    first_days = records.dates.days - _days_in_a_period(records) + 1
    notes += _check_order(records, (reported < first_days) & (reported <= today), column)
    known = np.flatnonzero((np.fmax(reported, first_days) <= today) & ~(reported > today))
    if np.isnan(reported[known]).all():
        first = day_label(int(np.nanmin(reported)), dated)
        raise InputError(f"Nothing was reported by {day_label(today, dated)}: the first date in {column!r} is {first}.")
    records = records.only(known)
    reported = np.maximum(reported, first_days)[known]
    labels = records.table.frame[records.table.column(group_column)].to_numpy() if group_column else ""
    entries = pd.DataFrame({"day": records.dates.days, "group": labels, "report": reported})
    cells = entries.groupby(list(entries), dropna=False).ngroup().to_numpy()
    others = replace(records.table, frame=records.table.frame.drop(columns=column))
    try:
        combined = combine(records._replace(table=others), cells, duplicates, "zero", not group_column)
    except InputError as error:
        unsure = duplicates is None and not names_counts(records.name) and "--duplicates count" not in str(error)
        cases = (
            f"The column {records.name!r} is taken as the counts. If each row is one case, give --duplicates count. "
        )
        raise InputError(f"{cases * unsure}With the same {column!r} too, {error}") from None
    first_entries = np.unique(cells, return_index=True)[1]
    entries = entries.iloc[first_entries].reset_index(drop=True).assign(value=combined.values)
    records = records.only(first_entries)._replace(values=combined.values, limits=combined.limits)
    vintages = duplicates != "count" and (duplicates == "last" or _restates(entries, column, duplicates))
    if vintages:
        today = int(entries["report"].max())
    else:
        notes += _check_silence(records, entries, today, column, may_stop)
    notes += [_reading(column, duplicates, vintages, day_label(today, dated)), *combined.notes]
    latest, changes = (_from_vintages if vintages else _from_additions)(records, entries)
    latest = latest._replace(notes=records.notes + notes)
    return Reports(latest, changes.dropna(subset="report"), today, vintages, others.frame.index)


def goes_on_until(table: Table, column: str, as_of: Any, date_format: str | None) -> bool:
    """Whether the whole of a table, whatever rows are chosen from it, has reports in the week up to a day."""
    reported = replace(table, frame=table.frame[~table.frame[column].map(is_missing).to_numpy(bool)])
    try:
        dates = dates_in(reported, column, date_format)[0]
        today = day_among(as_of, dates.dated, "--as-of")
    except InputError:
        return False
    return bool(np.any((today - 7 < dates.days) & (dates.days <= today)))


def check_weeks_marked(reports: Reports) -> None:
    """Refuse weekly dates that could as well start their weeks as end them, since the last week turns on that."""
    changes = reports.changes
    weekly = reports.records.dates.unit == "day" and _days_in_a_period(reports.records) == 7
    if weekly and not reports.vintages and np.all(changes["report"] >= changes["day"]):
        raise InputError(
            f"The dates of {reports.records.table.name} are a week apart, and no report comes before its date. Say "
            f"whether "
            "they start or end their weeks, with --dates-mark."
        )


def with_vintages(vintages: Mapping[int, Counts]) -> Counts:
    """The latest of some counts by the days of their vintages, with the history that the others show."""
    tables = [
        pd.DataFrame(own.values, own.last_days, own.groups or [""])
        .rename_axis(index="day", columns="group")
        .stack()
        .rename("value")
        .reset_index()
        .assign(report=day)
        for day, own in sorted(vintages.items())
    ]
    return with_history(vintages[max(vintages)], _changes(pd.concat(tables, ignore_index=True)), max(vintages), True)


def with_history(counts: Counts, changes: pd.DataFrame, as_of: int, vintages: bool) -> Counts:
    """The counts with what each stood at after every delay. Delays are counted back from the day of the data."""
    report_days = np.unique(changes["report"])
    if len(report_days) < 2:
        return replace(counts, as_of=as_of)
    gaps = np.diff(report_days)
    weekly = len(gaps) > 2 and not np.any(gaps % 7)
    usual_gap = int(np.median(gaps)) if vintages else 7 if weekly else 1
    step = max(usual_gap, int(np.median(counts.spans.min(axis=1))))
    ages = ages_of(counts, as_of, step)
    row = np.searchsorted(counts.last_days, changes["day"]).clip(max=len(ages) - 1)
    inside = (changes["day"] > counts.last_days[0] - counts.spans[0].min()) & (changes["day"] <= counts.last_days[-1])
    series = pd.Index(counts.groups or [""]).get_indexer(changes["group"])
    # A vintage that a holiday put off by a day still belongs to its week.
    steps_ago = (as_of - changes["report"].to_numpy(int) + vintages * (usual_gap // 2)) // step
    delay = (ages[row] - steps_ago).clip(0)
    history = np.zeros((min(ages.max(), LONGEST_DELAY) + 1, *counts.values.shape))
    used = inside.to_numpy() & (series >= 0) & (delay < len(history))
    cells = (delay[used], row[used], series[used])
    np.add.at(history, cells, changes["change"].to_numpy()[used])
    known = np.broadcast_to(np.arange(len(history))[:, None, None] <= ages[:, None], history.shape).copy()
    if vintages:
        published = np.zeros(history.shape, bool)
        published[cells] = True
        known &= np.logical_or.accumulate(published)
    history = np.where(known & ~np.isnan(counts.values), np.cumsum(history, axis=0).clip(0), np.nan)
    return replace(counts, as_of=as_of, history=history, report_period=step)


def _with_report_days(
    records: Records, column: str, date_format: str | None, keep_undated: bool
) -> tuple[Records, np.ndarray, list[str]]:
    """The day of each entry's report, NaN if it has none."""
    table = records.table
    if column not in table.columns:
        raise InputError(f"{column!r} cannot be both the date of the report and the date or the count. Name another.")
    undated = table.frame[column].map(is_missing).to_numpy(bool)
    if undated.all():
        raise InputError(f"{table.name} has no date in {column!r}.")
    dates = dates_in(replace(table, frame=table.frame[~undated]), column, date_format)[0]
    if dates.dated != records.dates.dated:
        raise InputError(f"{table.name} has dates in one column and day numbers in the other. Use the same for both.")
    days = np.full(len(undated), np.nan)
    days[~undated] = dates.days
    fate = "They are counted, but teach nothing about delays" if keep_undated else "They are left out"
    lines = table.place(listing(table.frame.index[undated], 4))
    notes = [f"{undated.sum():,} rows have no date in {column!r}: {lines}. {fate}."] if undated.any() else []
    kept = np.flatnonzero(~undated | keep_undated)
    return records.only(kept), days[kept], notes + [note for note in {dates.note} - {records.dates.note} if note]


def _days_in_a_period(records: Records) -> int:
    gaps = np.diff(np.unique(records.dates.days))
    weekly = records.dates.unit == "week" or (len(gaps) > 2 and not np.any(gaps % 7))
    return 31 if records.dates.unit == "month" else 7 if weekly else 1


def _check_order(records: Records, early: np.ndarray, column: str) -> list[str]:
    if not early.any():
        return []
    lines = records.table.place(listing(records.table.frame.index[early], 4))
    finding = f"In {early.sum():,} of {len(early):,} rows, the date in {column!r} is before the event's: {lines}."
    if early.mean() > _MOST_EARLY:
        raise InputError(f"{finding} Are --date-column and --report-column the wrong way round?")
    return [f"{finding} They are taken as reported on the day of the event."]


def _check_silence(records: Records, entries: pd.DataFrame, today: int, column: str, may_stop: bool) -> list[str]:
    """Days with no report at the end say that the outbreak has stopped, which a mistyped date must not say."""
    daily = entries.groupby("report")["value"].sum()
    days = daily.index.to_numpy(int)
    for strays in range(min(3, len(days) - 1), -1, -1):
        last, following = days[-strays - 1], days[-strays] if strays else today + 1
        recent = days[(days > last - 28) & (days <= last)]
        usual_gap = np.diff(recent).max(initial=1)
        rate = daily.loc[last - 13 : last].sum() / 14
        silence, after = following - last - 1, daily.loc[following:].sum()
        if (
            silence > 2 * usual_gap
            and rate * silence >= _MOST_MISSED
            and after <= max(rate / 4, 1)
            and (strays or not may_stop)
        ):
            label = partial(day_label, dated=records.dates.dated)
            where = f"{records.place(int(np.argmax(entries['report'] == following)))}: " if strays else ""
            raise InputError(
                f"{where}{column!r} has {rate:,.0f} cases a day up to {label(last)}, and then none for {silence} days, "
                f"which "
                f"would be taken for the end of the outbreak. Correct any mistyped date, or give --as-of {label(last)}."
            )
    stale = day_label(days[-1], records.dates.dated)
    note = f"No report is dated after {stale}, so none is taken to have come."
    note += "" if may_stop else f" If the file ends there, give --as-of {stale}."
    return [note] if today - days[-1] > np.diff(days)[-28:].max(initial=0) else []


def _restates(entries: pd.DataFrame, column: str, duplicates: str | None) -> bool:
    """Whether later reports repeat a count. Additions to a count die away, and restatements do not."""
    by_count = entries.dropna().groupby(["day", "group"])["value"]
    often = by_count.size() >= 3
    if by_count.last()[often].sum() < 0.7 * by_count.max()[often].sum():
        return False
    changes = by_count.diff()
    grows = np.sum(changes > 0) >= max(10 * np.sum(changes < 0), 5)
    steady = by_count.last()[often].sum() > 10 * often.sum() > 20
    return names_vintages(column) or entries["report"].nunique() == 1 or bool(duplicates is None and (grows or steady))


def _reading(column: str, duplicates: str | None, vintages: bool, today: str) -> str:
    if duplicates == "count":
        return f"Each row is one case, known from its {column!r}. The counts are as of {today}."
    if vintages:
        other = (
            " If each row adds to its count, give --duplicates sum."
            if not names_vintages(column) and not duplicates
            else ""
        )
        return f"Each row restates its count in the vintage of its {column!r}. The counts are as of {today}.{other}"
    other = " If each row restates its count, give --duplicates last." if duplicates is None else ""
    return f"Each row adds to its count on its {column!r}. The counts are as of {today}.{other}"


def _from_vintages(records: Records, entries: pd.DataFrame) -> tuple[Records, pd.DataFrame]:
    """A count that a vintage leaves out stands as it was."""
    entries = entries[entries["report"].notna()]
    latest = entries.groupby(["day", "group"]).tail(1).index.to_numpy()
    return records.only(latest), _changes(entries)


def _changes(entries: pd.DataFrame) -> pd.DataFrame:
    stated = entries.dropna()
    return stated.assign(change=stated["value"] - stated.groupby(["day", "group"])["value"].shift(fill_value=0))


def _from_additions(records: Records, entries: pd.DataFrame) -> tuple[Records, pd.DataFrame]:
    suppressed = np.flatnonzero(records.suppressed)
    if len(suppressed):
        entry = suppressed[0]
        raise InputError(f"{records.place(int(entry))}: an addition to a count cannot be withheld. Give the number.")
    entries = entries.assign(change=entries["value"].fillna(0))
    by_count = entries.groupby(["day", "group"])["change"]
    latest = by_count.tail(1).index.to_numpy()
    return records.only(latest)._replace(values=by_count.sum().to_numpy()), entries
