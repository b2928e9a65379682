"""From running totals of confirmed cases, recoveries and deaths to the infected and the removed on each day."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, listing
from jaxepi.data.series.count_reader import read_totals
from jaxepi.data.series.counts import Counts, Totals, place_of
from jaxepi.data.text.dates import day_label, listed, parse_time

_STALE_DAYS = 14


class Caseload(NamedTuple):
    """Consecutive days, with NaN where unknown. ``sound`` is false where the step to the next day is left out."""

    days: np.ndarray
    dated: bool
    infected: np.ndarray
    removed: np.ndarray
    sound: np.ndarray
    notes: list[str]


def caseload(
    confirmed: Any, recovered: Any, deaths: Any, recovery_days: float | None, start: Any, exclude: Any
) -> Caseload:
    """Removed is recovered plus deaths, or from where recoveries stop, a share ``1 / recovery_days`` a day."""
    notes: list[str] = []
    given = {"confirmed": confirmed, "recovered": recovered, "deaths": deaths}
    series = {name: _totals(name, counts, notes) for name, counts in given.items() if counts is not None}
    dated = series["confirmed"][1]
    if any(kind != dated for _, kind in series.values()):
        raise InputError("Some totals have dates and others day numbers. Use the same for all.")
    known = series["confirmed"][0].dropna().index
    frame = pd.DataFrame({name: totals for name, (totals, _) in series.items()}).reindex(range(known[0], known[-1] + 1))
    days = frame.index.to_numpy()
    cases = frame["confirmed"].to_numpy()

    def dates(mask: np.ndarray) -> str:
        return listing((day_label(day, dated) for day in days[mask]), 6)

    def day_of(time: Any, flag: str) -> int:
        day, is_date = parse_time(time, flag)
        if is_date != dated or day > days[-1] or (day <= days[0] and flag == "--exclude"):
            raise InputError(
                f"{flag} {time} is not within the totals, {day_label(days[0], dated)} to {day_label(days[-1], dated)}."
            )
        return day

    removed = np.array(frame.drop(columns="confirmed").sum(axis=1, skipna=False), float)
    stop = _where_recoveries_stop(frame, removed)
    if stop is not None:
        if recovery_days is None:
            fact, other = "are not given", "their totals with --recovered"
            if "recovered" in frame:
                fact, other = f"stop after {day_label(days[stop], dated)}", "an earlier --end"
            raise InputError(f"Recoveries {fact}. Give the mean time to recovery with --recovery-days, or {other}.")
        _assume_removal(cases, removed, stop, recovery_days)
        frame.loc[days[stop] + 1 :, frame.columns != "confirmed"] = np.nan
        notes.append(
            f"From {day_label(days[stop], dated)}, cases are assumed to recover or die in {recovery_days:g} "
            "days on average."
        )
    elif recovery_days is not None:
        notes.append("Recoveries are reported throughout, so --recovery-days is not used. To use it, leave them out.")
    kept = days >= (days[0] if start is None else day_of(start, "--start"))
    excess = np.flatnonzero(kept & (removed > cases + 1e-6))
    if len(excess):
        row = excess[0]
        raise InputError(
            f"On {day_label(days[row], dated)}, recoveries and deaths ({removed[row]:,.0f}) exceed the confirmed "
            f"({cases[row]:,.0f})."
        )
    falls = (frame.ffill().diff() < 0).any(axis=1).to_numpy()
    jumps = np.isin(
        days,
        [day_of(time, "--exclude") for time in listed(exclude)],
    )
    infected = (cases - removed).clip(0)
    for mask, text in (
        (np.isnan(infected), "A total is missing on {}, so the rates into and out of it are unknown."),
        (
            falls,
            "A total falls on {}, so the rates that lead to it are left out. If these are new counts, give --daily.",
        ),
        (jumps, "The rates that lead to {} are excluded."),
        (infected == 0, "No one is infected on {}, so there are no rates."),
    ):
        if np.any(mask & kept):
            notes.append(text.format(dates(mask & kept)))
    kept &= days <= days[~np.isnan(infected)].max(initial=days[0])
    if np.isnan(infected[kept]).all():
        raise InputError("There is no date on which all the totals are known.")
    return Caseload(
        days[kept], dated, infected[kept], removed[kept], np.append(~(falls | jumps)[1:], False)[kept], notes
    )


def _totals(name: str, given: Any, notes: list[str]) -> tuple[pd.Series, bool]:
    counts = given if isinstance(given, Counts) else read_totals(given)
    if counts.groups is not None:
        raise InputError(
            f"Tracking follows one place, but {name} is in groups. Choose one with --where, or --duplicates sum."
        )
    if np.any(np.diff(counts.last_days) > 1):
        raise InputError(f"Tracking needs daily totals, but those of {name} are further apart. Use fit for such data.")
    values = pd.Series(counts.values[:, 0], counts.last_days)
    if np.mean(values % 1 > 0) > 0.5:
        notes.append(f"The numbers of {name} are not whole. If they are rates, the end date and final count are wrong.")
    if not isinstance(counts, Totals):
        missing = np.flatnonzero(values.isna())
        if len(missing):
            row = missing[0]
            raise InputError(
                f"The new counts of {name} have no value on {place_of(counts, int(row), 0)}, "
                "so they cannot be added up."
            )
        notes.append(f"The new counts of {name} are added up from zero, so no earlier case is counted.")
        return values.cumsum(), counts.dated
    changes = values.dropna().diff()
    if (changes < 0).sum() > max(2, (changes != 0).sum() / 4):
        raise InputError(f"The totals of {name} often fall, so they look like daily counts. If they are, give --daily.")
    return values.mask(values < 0), counts.dated


def _where_recoveries_stop(frame: pd.DataFrame, removed: np.ndarray) -> int | None:
    """The last row with trustworthy recoveries, if they then drop to zero, vanish or stand still."""
    if "recovered" not in frame:
        return 0
    recovered = frame["recovered"].to_numpy()
    last = int(np.nanargmax(recovered)) if np.isfinite(recovered).any() else 0
    if last == len(frame) - 1:
        return None
    dropped = np.isnan(recovered[last:]).all() or (recovered[last] > 0 and recovered[-1] == 0)
    rises = np.flatnonzero(np.diff(frame["recovered"].ffill()) > 0)
    last = last if dropped else int(rises[-1]) + 1 if len(rises) else 0
    stale = len(frame) - last > _STALE_DAYS and frame["confirmed"].iloc[-_STALE_DAYS] > removed[last] * 1.01 + 5
    return last if dropped or stale else None


def _assume_removal(cases: np.ndarray, removed: np.ndarray, first: int, recovery_days: float) -> None:
    filled = pd.Series(cases).interpolate().to_numpy()
    removed[first] = np.nan_to_num(removed[first])
    for day in range(first, len(cases) - 1):
        removed[day + 1] = min(removed[day] + (filled[day] - removed[day]) / recovery_days, filled[day + 1])
