"""Paths for a hub from any ``Model`` or preset, which is fitted to each location in turn."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jaxepi.binding.population.model import Model
from jaxepi.core.errors import InputError, JaxepiWarning
from jaxepi.data.counts import Counts, with_cells
from jaxepi.workflows.model_files import read_model
from jaxepi.workflows.population.fitting import fit

Fittable: TypeAlias = Model | str | Callable[[Counts, float], Model]
"""A model, the name of a preset, or a function that makes a model from one location's counts and population."""

_DAYS_FITTED = 84
_FEWEST_ROWS = 26
_DRAWS_A_CHAIN = 500


def fitted_paths(
    model: Fittable,
    counts: Counts,
    location: str,
    population: float,
    ends: Int[np.ndarray, " period"],
    draws: int,
    seed: int,
) -> tuple[Float[np.ndarray, "period draw"], bool]:
    """Counts in the periods after the first of the ``ends``, from those up to it, and whether the fit converged."""
    own = _window(counts, (counts.groups or ()).index(location), int(ends[0]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxepiWarning)
        result = fit(_model_for(model, own, population), own, seed=seed, draws=_DRAWS_A_CHAIN, progress=False)
        ahead = next(iter(result.forecast(int(ends[-1] - own.last_days[-1])).counts.values()))
    days = ahead["date"].values.astype("datetime64[D]").astype(int)
    within = (days > ends[:-1, None]) & (days <= ends[1:, None])
    return within @ ahead.values[np.linspace(0, len(ahead) - 1, draws).astype(int)].T, result.converged


def _window(counts: Counts, series: int, last_day: int) -> Counts:
    """One location's last twelve weeks, or 26 longer rows, from its first count."""
    days = counts.last_days
    rows = (days <= last_day) & (days > last_day - max(_DAYS_FITTED, _FEWEST_ROWS * counts.period))
    rows &= np.logical_or.accumulate(rows & ~np.isnan(counts.values[:, series]))
    own = with_cells(counts, lambda cells: cells[..., rows, series : series + 1])
    spans = counts.spans[rows, series : series + 1]
    return replace(own, values=np.round(own.values), last_days=days[rows], spans=spans, groups=None, notes=())


def _model_for(model: Fittable, counts: Counts, population: float) -> Model:
    if isinstance(model, str):
        return read_model(model, population=population, data=counts)
    if not isinstance(model, Model):
        return model(counts, population)
    if model.groups or len(model.observe) != 1:
        raise InputError("A model for every location must have no groups, and observe one stream.")
    return model.replace(population=population)
