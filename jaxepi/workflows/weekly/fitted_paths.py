"""Paths for a hub from any ``Model`` or preset, which is fitted to each location."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxepi.data.series.counts import Counts, one_series
from jaxepi.workflows.each import Fittable, model_for
from jaxepi.workflows.population.fitting import fit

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
    result = fit(model_for(model, own, population), own, seed=seed, draws=_DRAWS_A_CHAIN, progress=False)
    ahead = next(iter(result.forecast(int(ends[-1] - own.last_days[-1])).counts.values()))
    days = ahead["date"].values.astype("datetime64[D]").astype(int)
    within = (days > ends[:-1, None]) & (days <= ends[1:, None])
    return within @ ahead.values[np.linspace(0, len(ahead) - 1, draws).astype(int)].T, result.converged


def _window(counts: Counts, series: int, last_day: int) -> Counts:
    """One location's last twelve weeks, or 26 longer rows, from its first count."""
    days = counts.last_days
    rows = (days <= last_day) & (days > last_day - max(_DAYS_FITTED, _FEWEST_ROWS * counts.period))
    own = one_series(counts, series, rows)
    return replace(own, values=np.round(own.values))
