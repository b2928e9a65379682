"""Lay a covariate out on a model's days and groups, and say what was assumed where it has no value."""

import numpy as np
import pandas as pd

from jaxepi.binding.timeline import Timeline
from jaxepi.core.errors import InputError, listing, unknown_name
from jaxepi.core.rates import DatedValues
from jaxepi.data.text.dates import day_label
from jaxepi.data.text.names import as_in

_WEEK = 7


def daily_values(
    covariate: DatedValues, name: str, groups: tuple[str, ...] | None, timeline: Timeline | None
) -> np.ndarray:
    """Values by model day and series. The last week of them is what holds from then on."""
    columns = _in_group_order(covariate, name, groups)
    if timeline is None:
        return np.nan_to_num(np.column_stack(list(columns.values())))
    if covariate.dated != timeline.dated:
        kinds = ["day numbers", "dates"]
        raise InputError(
            f"The covariate {name} has {kinds[covariate.dated]}, but the model runs on {kinds[timeline.dated]}. "
            "Use the same for both; a simulation takes its dates from start."
        )
    length = max(timeline.days, covariate.first_day + len(covariate.values) - timeline.origin) + _WEEK
    filled = (_filled(covariate, values, f"{name}{where}", timeline, length) for where, values in columns.items())
    return np.column_stack(list(filled))


def assumed_beyond(covariate: DatedValues, name: str, last_day: int) -> list[str]:
    """What a run that ends on ``last_day`` takes for the days after the covariate's last."""
    series = [values for values in covariate.values.T if np.isfinite(values).any()]
    ends = [covariate.first_day + np.flatnonzero(np.isfinite(values))[-1] for values in series]
    if min(ends) >= last_day:
        return [f"{name} is given for every day to {day_label(last_day, covariate.dated)}, and is taken as known."]
    futures = [_future(covariate, _between(covariate, values)) for values in series]
    size = " to ".join(dict.fromkeys(f"{x:,.6g}" for x in (min(futures), max(futures)))) + " by group" * (len(ends) > 1)
    how = {None: f"the mean of its last week, {size}", "hold": f"its last value, {size}"}.get(covariate.after, size)  # type: ignore[arg-type]
    return [f"{name} is known to {day_label(min(ends), covariate.dated)}. After that it is assumed to stay at {how}."]


def _in_group_order(covariate: DatedValues, name: str, groups: tuple[str, ...] | None) -> dict[str, np.ndarray]:
    if covariate.groups is None:
        return {"": covariate.values[:, 0]}
    given = dict(zip(as_in(covariate.groups, groups or ()), covariate.values.T, strict=True))
    if given.keys().isdisjoint(groups or ()):
        raise InputError(
            f"The covariate {name} has values for {listing(given, 8)}, and the model has no such group. "
            "Choose one with column= or where=."
        )
    for group in (group for group in groups or () if group not in given):
        if covariate.gaps != "zero":
            raise InputError(f"The covariate {name} has no values for the group {group!r}. It has {listing(given, 8)}.")
        for stranger in given.keys() - set(groups or ()):
            raise unknown_name("group", stranger, groups or (), f"The covariate {name}")
    return {f" in {group}": given.get(group, np.zeros(len(covariate.values))) for group in groups or ()}


def _between(covariate: DatedValues, values: np.ndarray) -> pd.Series:
    """One series from its first value to its last, with its gaps filled if that was asked for."""
    series = pd.Series(values, covariate.first_day + np.arange(len(values)))
    if covariate.gaps == "zero":
        return series.fillna(0)
    series = series.loc[series.first_valid_index() : series.last_valid_index()]
    return series if covariate.gaps is None else series.ffill() if covariate.gaps == "hold" else series.interpolate()


def _future(covariate: DatedValues, series: pd.Series) -> float:
    if covariate.after is None:
        return float(series.iloc[-_WEEK:].mean())
    return float(series.iloc[-1] if covariate.after == "hold" else covariate.after)


def _filled(covariate: DatedValues, values: np.ndarray, name: str, timeline: Timeline, length: int) -> np.ndarray:
    series, days = _between(covariate, values), timeline.origin + np.arange(length)
    first, last, end = series.index[0], series.index[-1], timeline.origin + timeline.days - 1

    def label(day: int) -> str:
        return day_label(day, timeline.dated)

    before = 0.0 if covariate.before is None and covariate.gaps == "zero" else covariate.before
    # The days before the counts begin only fill a delay.
    if before is None and first > timeline.origin + timeline.lead_in:
        raise InputError(
            f"The covariate {name} starts on {label(first)}, but is needed from {label(days[timeline.lead_in])}. "
            "Give earlier values, or say what came before: before='hold', or a number."
        )
    if covariate.after is None and last < end:
        raise InputError(
            f"The covariate {name} stops on {label(last)}, but is needed to {label(end)}. "
            "Give later values, or say what comes after: after='hold', or a number such as 0."
        )
    daily = series.reindex(days).to_numpy(copy=True)
    daily[days < first] = series.iloc[0] if before in (None, "hold") else before
    daily[days > last] = _future(covariate, series)
    if len(gaps := days[np.isnan(daily)]):
        raise InputError(
            f"The covariate {name} has no value on {listing(map(label, gaps), 3)}. "
            "Say what fills its gaps: gaps='hold', 'linear' or 'zero'."
        )
    return daily
