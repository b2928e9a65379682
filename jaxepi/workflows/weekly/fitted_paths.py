"""Paths for a hub from any ``Model`` or preset, which is fitted to each location."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from jaxepi.binding.population.model import Model
from jaxepi.core.together import by_kind
from jaxepi.data.series.counts import Counts, one_series
from jaxepi.results.fit import Fit
from jaxepi.results.fits import forecast_each
from jaxepi.workflows.each import Fittable, fit_many, model_for

_DAYS_FITTED = 84
_FEWEST_ROWS = 26


def fitted_paths(
    model: Fittable,
    counts: Counts,
    sizes: pd.Series,
    ends: Mapping[Any, Int[np.ndarray, " period"]],
    draws: int,
    seed: int,
) -> list[tuple[Float[np.ndarray, "period draw"], bool] | str]:
    """For each location, counts in the periods after the first of its ``ends``, and whether its fit converged.

    They rest on the counts up to that first end, and all have the same last one. A failure gives its reason.
    """
    last_day = max(int(own[-1]) for own in ends.values())

    def problem(location: Any) -> tuple[Model, Counts]:
        own = _window(counts, (counts.groups or ()).index(str(location)), int(ends[location][0]))
        return model_for(model, own, sizes[location]), own

    def horizon(result: Fit) -> int:
        return last_day - int(next(iter(result.data.values())).last_days[-1])

    def forecasts(fits: list[Fit]) -> list[Any]:
        found = by_kind(lambda alike: forecast_each(alike, horizon(alike[0])), fits, horizon)
        return [own if isinstance(own, str) else (next(iter(own.counts.values())), own.fit.converged) for own in found]

    found = zip(sizes.index, fit_many(problem, list(sizes.index), forecasts, seed=seed), strict=True)
    return [own if isinstance(own, str) else (_in_periods(own[0], ends[name], draws), own[1]) for name, own in found]


def _in_periods(ahead: xr.DataArray, ends: Int[np.ndarray, " period"], draws: int) -> Float[np.ndarray, "period draw"]:
    days = ahead["date"].values.astype("datetime64[D]").astype(int)
    within = (days > ends[:-1, None]) & (days <= ends[1:, None])
    return within @ ahead.values[np.linspace(0, len(ahead) - 1, draws).astype(int)].T


def _window(counts: Counts, series: int, last_day: int) -> Counts:
    """One location's last twelve weeks, or 26 longer rows, from its first count."""
    days = counts.last_days
    rows = (days <= last_day) & (days > last_day - max(_DAYS_FITTED, _FEWEST_ROWS * counts.period))
    own = one_series(counts, series, rows)
    return replace(own, values=np.round(own.values))
