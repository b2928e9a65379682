"""Dates that lie far from all the others, as a mistyped year does."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError
from jaxepi.data.text.dates import Dates, day_label, day_labels, span_text

_LEAST_GAP = 30
_FEWEST_DATES = 4


def check_outlying_dates(
    dates: Dates, place: Callable[[int], str], start: object = None, end: object = None
) -> list[str]:
    """Refuse a far date that is plainly a slip, and give a note on any other. ``place`` describes a row.

    Giving ``start`` or ``end`` settles that side: the date is then either cut off or meant.
    """
    days, notes = np.unique(dates.days), []
    for flag, given, outward in (("--start", start, days[::-1]), ("--end", end, days)):
        strays = _far_end(outward) if given is None else days[:0]
        if not len(strays):
            continue
        rest = np.setdiff1d(days, strays)
        is_outlying = np.isin(dates.days, strays)
        row = int(is_outlying.argmax())
        gap = int(np.abs(rest - dates.days[row]).min())
        finding = (
            f"{place(row)}: {day_label(dates.days[row], dates.dated)} is {gap:,} days from the other dates, "
            f"{span_text(day_labels(rest, dates.dated))}."
        )
        meant = _in_another_year(int(dates.days[row]), rest) if dates.dated else None
        if meant or _out_of_order(dates.days, is_outlying):
            guess = f" Is it {meant}?" if meant else ""
            raise InputError(f"{finding}{guess} Correct it, or if it is right, give {flag}.")
        if gap > np.ptp(rest) / 2:
            notes.append(f"{finding} It is kept. If it is mistyped, correct it.")
    return notes


def _far_end(outward: np.ndarray) -> np.ndarray:
    """The last few of some days, if a gap far larger than any among the others comes before them."""
    gaps = np.abs(np.diff(outward))
    most = min(max(3, len(outward) // 20), (len(outward) - 1) // 2) if len(outward) >= _FEWEST_DATES else 0
    for count in range(most, 0, -1):
        inner = gaps[:-count]
        # The other end may have a stray of its own.
        largest = np.sort(inner)[-2 if len(inner) > 3 else -1]
        if gaps[-count] > max(_LEAST_GAP, 10 * np.median(inner), 3 * largest):
            return outward[-count:]
    return outward[:0]


def _in_another_year(day: int, rest: np.ndarray) -> str | None:
    """The same day of another year, if it falls among the others. In a long series, it must fill a hole there."""
    step = np.median(np.diff(rest))
    first, last = (pd.Timestamp(np.datetime64(int(end), "D")).year for end in (rest[0] - step, rest[-1] + step))
    month_and_day = day_label(day, True)[4:].replace("-02-29", "-02-28")
    for year in range(first, last + 1):
        meant = np.datetime64(f"{year}{month_and_day}").astype(int)
        if rest[0] - step <= meant <= rest[-1] + step and (np.ptp(rest) < 180 or meant not in rest):
            return day_label(meant, True)
    return None


def _out_of_order(days: np.ndarray, is_outlying: np.ndarray) -> bool:
    """Whether the rows are in order of date but for the strays."""

    def in_order(days: np.ndarray) -> bool:
        return bool(np.all(np.diff(days) >= 0) or np.all(np.diff(days) <= 0))

    return in_order(days[~is_outlying]) and not in_order(days)
