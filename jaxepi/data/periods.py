"""Work out which days each count covers, and turn running totals into new counts."""

from dataclasses import replace

import numpy as np

from jaxepi.core.errors import listing
from jaxepi.data.counts import Counts, place_of

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def weekday_of(day: int) -> int:
    """The weekday of a day since 1970-01-01, Monday being 0."""
    return (day + 3) % 7


def on_grid(
    days: np.ndarray, values: np.ndarray, unit: str, mark_start: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Days, values and spans, with a row of NaN for each date that an even series skips."""
    gaps = np.diff(days)
    step = 7 if unit == "week" else int(gaps.min()) if len(gaps) else 1
    if unit == "month":
        months = days.astype("datetime64[D]").astype("datetime64[M]")
        spans = days - months.astype("datetime64[D]").astype(int) + 1
    elif unit == "week" or (np.all(gaps % step == 0) and (step == 1 or np.sum(gaps == step) >= len(gaps) / 2)):
        grid = np.arange(days[0], days[-1] + 1, step)
        if unit == "week" or step > 1 or np.sum(gaps == 1) >= len(gaps) / 3:
            filled = np.full((len(grid), values.shape[1]), np.nan)
            filled[(days - days[0]) // step] = values
            shift = step - 1 if mark_start and unit == "day" else 0
            return grid + shift, filled, np.full(filled.shape, step)
        spans = _uneven_spans(gaps, mark_start)
    else:
        spans = _uneven_spans(gaps, mark_start)
    ends = days + spans - 1 if mark_start and unit == "day" else days
    return ends, values, np.repeat(spans[:, None], values.shape[1], axis=1)


def as_months(days: np.ndarray, firsts: bool) -> np.ndarray | None:
    """The last day of each date's month, if monthly dates all end theirs or, with ``firsts``, all begin them."""
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    first, following = (
        month.astype("datetime64[D]").astype(int) for month in (months, months + np.timedelta64(1, "M"))
    )
    gaps = np.diff(np.unique(months)).astype(int)
    labelled = np.array_equal(days, following - 1) or (firsts and np.array_equal(days, first))
    return following - 1 if labelled and len(gaps) > 1 and np.median(gaps) == 1 else None


def _uneven_spans(gaps: np.ndarray, mark_start: bool) -> np.ndarray:
    typical = round(float(np.median(gaps)))
    return np.append(gaps, typical) if mark_start else np.insert(gaps, 0, typical)


def describe_periods(counts: Counts) -> list[str]:
    """What was assumed about rows that are more than a day apart."""
    months = (counts.last_days + 1).astype("datetime64[D]")
    if (
        counts.dated
        and len(months) > 1
        and np.all(months == months.astype("datetime64[M]"))
        and counts.spans.max() <= 31
    ):
        return []
    if counts.period > 1:
        weekly = counts.dated and counts.period == 7
        ending = (
            f"the week that ends on its date, a {WEEKDAYS[weekday_of(counts.last_days[0])]}"
            if weekly
            else f"the {counts.period} days up to its date"
        )
        return [f"Each count covers {ending}. If the file's dates start their periods, give --dates-mark start."]
    if np.any(np.diff(counts.last_days) > 1):
        return [
            "Rows are unevenly spaced. Each count covers the days since the last; "
            f"the first covers {counts.spans[0, 0]}. "
            "If the file's dates start their periods, give --dates-mark start."
        ]
    return []


def spanning_gaps(counts: Counts) -> Counts:
    """Let each report also cover the missing rows just before it."""
    spans = counts.spans.copy()
    for series, values in enumerate(counts.values.T):
        rows = np.flatnonzero(~np.isnan(values))
        spans[rows[1:], series] = np.diff(counts.last_days[rows])
    return replace(counts, spans=spans)


def differenced(totals: Counts) -> tuple[Counts, np.ndarray]:
    """New counts from running totals, and where a rise merely undid a mistaken dip.

    The first total has no period, so it is missing. After a fall, counting goes on from the lower total.
    """
    values = np.full(totals.values.shape, np.nan)
    rebounds = np.zeros(totals.values.shape, bool)
    for series, total in enumerate(totals.values.T):
        rows = np.flatnonzero(~np.isnan(total))
        new = np.diff(total[rows])
        values[rows[1:], series] = new
        for fall in np.flatnonzero(new[:-1] < 0):
            usual = max(np.median(np.abs(new[max(fall - 7, 0) : fall + 9])), 1)
            rebounds[rows[fall + 2], series] = new[fall + 1] >= -new[fall] > 5 * usual
    return replace(spanning_gaps(totals), values=values), rebounds


def places(counts: Counts, mask: np.ndarray) -> str:
    """The first few dates and groups where a mask is true."""
    return listing((place_of(counts, row, series) for row, series in np.argwhere(mask)), most=6)


def sums_by_week(counts: Counts, week_ends: np.ndarray) -> np.ndarray:
    """By (week, location), the count of the seven days to each end; NaN unless the periods cover them exactly."""
    sums = np.full((len(week_ends), counts.values.shape[1]), np.nan)
    for week, end in enumerate(week_ends):
        rows = (counts.last_days > end - 7) & (counts.last_days <= end)
        values, spans = counts.values[rows], counts.spans[rows]
        inside = ~np.isnan(values) & (counts.last_days[rows, None] - spans >= end - 7)
        sums[week] = np.where(np.sum(spans * inside, axis=0) == 7, np.sum(values, axis=0, where=inside), np.nan)
    return sums
