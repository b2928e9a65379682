"""``read_counts``: from a file or data frame to ``Counts``."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, announce, listing, unknown_name
from jaxepi.data import periods
from jaxepi.data.columns import Records, find_records
from jaxepi.data.counts import Counts, Totals
from jaxepi.data.dates import Dates, day_label, listed, parse_time, span_text
from jaxepi.data.doubts import running_totals, spikes
from jaxepi.data.tables import Source, Where, is_source, read_table, simplify

MAX_DAYS = 100_000
MAX_CELLS = 50_000_000


def read_counts(
    source: Source,
    *,
    date_column: str | None = None,
    count_column: str | None = None,
    group_column: str | None = None,
    where: Where | None = None,
    cumulative: bool = False,
    start: Any = None,
    end: Any = None,
    exclude: Sequence[Any] = (),
    date_format: str | None = None,
    dates_mark: Literal["start", "end"] | None = None,
    duplicates: Literal["sum", "last"] | None = None,
    gaps: Literal["missing", "next"] = "missing",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Counts:
    """Read counts from a long table, or a wide one with a column for each date.

    Whatever is assumed or left out is given as a ``JaxepiWarning`` and kept in ``Counts.notes``. Messages
    name arguments as the command line does: ``--date-format`` is ``date_format``.

    Args:
        source: A CSV, TSV or xlsx file, plain or in gzip or zip, or a data frame or series.
        date_column: The column of dates, ISO weeks or day numbers, if there is more than one choice.
        count_column: The column of counts, if there is more than one choice.
        group_column: A column that splits the rows into regions or groups.
        where: Keep the rows in which each column has this value, or one of a list of values.
        cumulative: Whether the counts are running totals.
        start: The first date to keep.
        end: The last date to keep. Nothing later affects the counts.
        exclude: Dates whose counts are set to missing.
        date_format: A ``strptime`` format such as ``"%d/%m/%Y"``.
        dates_mark: Whether a date is the ``"start"`` or ``"end"`` of its period. By default the end,
            unless the header says start or beginning.
        duplicates: Whether to ``"sum"`` several rows for one date or keep the ``"last"``.
        gaps: Whether events on dates with no report are ``"missing"`` or are in the ``"next"`` report.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The text encoding.
        sheet: The sheet of a workbook.
    """
    options = dict(locals())
    return _read(as_totals=False, **options)


def read_totals(
    source: Source,
    *,
    date_column: str | None = None,
    count_column: str | None = None,
    where: Where | None = None,
    end: Any = None,
    date_format: str | None = None,
    duplicates: Literal["sum", "last"] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Totals:
    """Read one place's running totals as they stand, for ``track``. The arguments are those of ``read_counts``."""
    options = dict(locals())
    unused: dict[str, Any] = {"group_column": None, "start": None, "exclude": (), "dates_mark": None, "gaps": "missing"}
    return Totals(**vars(_read(as_totals=True, cumulative=False, **unused, **options)))


def as_counts(given: Any, what: str) -> Counts:
    """``Counts`` as they are, or from a path or data frame. A column ``group`` splits it, as ``to_frame`` writes."""
    if isinstance(given, Counts):
        return given
    if not is_source(given):
        raise InputError(f"{what} must be from read_counts, a path or a data frame, not {type(given).__name__}.")
    grouped = isinstance(given, pd.DataFrame) and "group" in given
    return read_counts(given, group_column="group" if grouped else None)


def _read(
    source: Source,
    as_totals: bool,
    cumulative: bool,
    start: Any,
    end: Any,
    exclude: Sequence[Any],
    dates_mark: str | None,
    duplicates: str | None,
    gaps: str,
    where: Where | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
    **columns: Any,
) -> Counts:
    for flag, value, valid in (
        ("--duplicates", duplicates or "sum", ("sum", "last")),
        ("--gaps", gaps, ("missing", "next")),
        ("--dates-mark", dates_mark or "end", ("start", "end")),
    ):
        if value not in valid:
            raise unknown_name("choice", value, valid, flag)
    table = read_table(source, encoding=encoding, sheet=sheet, decimal=decimal)
    records = find_records(table, where=where or {}, **columns)
    named_start = re.search("start|begin|commenc", simplify(records.date_label)) is not None
    if records.dates.unit == "day" and records.dates.dated:
        ending = dates_mark == "end" or (not dates_mark and re.search("end|until|asof", simplify(records.date_label)))
        # A running total on the first of a month is as of that day.
        months = periods.as_months(records.dates.days, not (ending or cumulative or as_totals))
        if months is not None:
            note = (
                "Each count covers the calendar month of its date. If the dates end their periods, "
                "give --dates-mark end."
            )
            records = records._replace(
                dates=Dates(months, True, "month", note if months[0] != records.dates.days[0] else None)
            )
    counts = _arrange(
        records, columns["group_column"], duplicates, dates_mark == "start" if dates_mark else named_start
    )
    whole_span = span_text(counts.dates)
    if end is not None:
        counts = _rows(counts, counts.last_days <= _day_of(end, counts, "--end"))
    unreported = np.isnan(counts.values)
    rebounds = np.zeros(counts.values.shape, bool)
    if cumulative and not as_totals:
        counts, rebounds = periods.differenced(counts)
    elif gaps == "next":
        counts = periods.spanning_gaps(counts)
    kept = (
        np.full(len(counts.last_days), True) if start is None else counts.last_days >= _day_of(start, counts, "--start")
    )
    counts = _rows(counts, kept)
    if not len(counts.last_days):
        raise InputError(f"{table.name} has no rows between --start and --end. Its dates run from {whole_span}.")
    notes: list[str] = []
    if not as_totals:
        counts, notes = _cleaned(counts, unreported[kept], rebounds[kept], cumulative, gaps, exclude)
    if np.isnan(counts.values).all():
        raise InputError(f"{table.name} has no usable count in {counts.name!r} from {span_text(counts.dates)}.")
    notes = [*records.notes, *filter(None, [records.dates.note]), *periods.describe_periods(counts), *notes]
    announce(notes, stacklevel=3)
    return replace(counts, notes=tuple(notes))


def _arrange(records: Records, group_column: str | None, duplicates: str | None, mark_start: bool) -> Counts:
    table, dates = records.table, records.dates
    labels = table.frame[table.column(group_column)] if group_column else pd.Series("", index=table.frame.index)
    if group_column and not all(labels):
        raise InputError(f"{table.place(labels.index[labels == ''][0])}: {group_column!r} is empty. Name the group.")
    series, groups = pd.factorize(labels.to_numpy(object))
    days, rows = np.unique(dates.days, return_inverse=True)
    if days[-1] - days[0] > MAX_DAYS or (days[-1] - days[0]) * len(groups) > MAX_CELLS:
        first, last = (day_label(day, dates.dated) for day in days[[0, -1]])
        raise InputError(
            f"{table.name} runs from {first} to {last} in {len(groups)} series: over the limit of {MAX_DAYS:,} days "
            f"or {MAX_CELLS:,} counts. Look for a mistyped date."
        )
    cells = pd.Series(rows * len(groups) + series)
    if duplicates is None and cells.duplicated().any():
        first_repeat = int(cells.duplicated().argmax())
        clash = table.frame[(cells == cells[first_repeat]).to_numpy()]
        differing = [column for column in clash if clash[column].nunique() > 1]
        hint = (
            f"They differ in {listing(differing, 5)}: pick one with --where, keep all with --group-column, or"
            if differing
            else "To"
        )
        raise InputError(
            f"{table.name} has {len(clash)} rows for {day_label(dates.days[first_repeat], dates.dated)} "
            f"(lines {listing(clash.index, 4)}). {hint} combine them, give --duplicates sum or --duplicates last."
        )
    values = np.full(len(days) * len(groups), np.nan)
    if duplicates == "sum":
        values[cells] = np.bincount(cells, weights=records.values)[cells]
    else:
        last_rows = ~cells.duplicated(keep="last").to_numpy()
        values[cells[last_rows]] = records.values[last_rows]
    arranged = periods.on_grid(days, values.reshape(len(days), -1), dates.unit, mark_start)
    return Counts(*arranged, dates.dated, tuple(groups) if group_column else None, records.name)


def _cleaned(
    counts: Counts,
    unreported: np.ndarray,
    rebounds: np.ndarray,
    cumulative: bool,
    gaps: str,
    exclude: Sequence[Any],
) -> tuple[Counts, list[str]]:
    excluded = np.zeros(counts.values.shape, bool)
    for date in listed(exclude):
        day = _day_of(date, counts, "--exclude")
        covering = (counts.last_days[:, None] >= day) & (counts.last_days[:, None] - counts.spans < day)
        if not covering.any():
            raise InputError(f"--exclude {date} is outside the counts, which run from {span_text(counts.dates)}.")
        excluded |= covering
    negative = counts.values < 0
    carried = cumulative or gaps == "next"
    findings = (
        (unreported, "There is no report for {}. " + (
            "The next report is taken to cover the gap." if carried
            else "That is taken as missing, not as zero. If the next report includes it, give --gaps next."
        )),
        (np.isnan(counts.values) & ~unreported, "The first total, on {}, covers an unknown period and gives no count."),
        (negative, "The total falls on {}. That count is left out, and counting goes on from the lower total."
            if cumulative else "The count is negative on {}, and is left out."),
        (rebounds, "The rise on {} undoes the fall before it, and is left out too."),
        (excluded, "The count for {} is excluded."),
    )  # fmt: skip
    notes = [text.format(periods.places(counts, mask)) for mask, text in findings if mask.any()]
    cleaned = replace(counts, values=np.where(negative | rebounds | excluded, np.nan, counts.values))
    return cleaned, notes + ([] if cumulative else running_totals(cleaned)) + spikes(cleaned)


def _rows(counts: Counts, keep: np.ndarray) -> Counts:
    return replace(counts, last_days=counts.last_days[keep], values=counts.values[keep], spans=counts.spans[keep])


def _day_of(time: Any, counts: Counts, flag: str) -> int:
    day, dated = parse_time(time, flag)
    if dated != counts.dated:
        raise InputError(f"{flag} must be a {'date' if counts.dated else 'day number'}, as in the data, not {time!r}.")
    return day
