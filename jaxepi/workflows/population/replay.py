"""A model's record on the user's own counts: its forecasts from earlier weeks, beside "same as last week"."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxepi.binding.population.completeness import known_shares
from jaxepi.binding.population.model import Model
from jaxepi.core.errors import InputError, JaxepiWarning
from jaxepi.core.observations import Delay, is_of_one_day
from jaxepi.data.counts import Counts, with_cells
from jaxepi.data.dates import day_label
from jaxepi.data.hub_files import QUANTILES
from jaxepi.data.periods import sums_to
from jaxepi.inference.proper_scores import flat_quantiles, quantile_scores
from jaxepi.results.fit import Fit

REMADE: WeakKeyDictionary[Model, Callable[..., Model]] = WeakKeyDictionary()
"""How to make each preset again from earlier counts, so that its defaults see nothing of the later ones."""

_FURTHEST = 4
_FEWEST_WEEKS = 3
_NEARLY_COMPLETE = 0.9


def origins_of(model: Model, data: dict[str, Counts], weeks: int) -> np.ndarray:
    """The last days of the weeks to replay from, and then of the last whose count is nearly complete."""
    name, stream = next(iter(model.observe.items()))
    counts, shares = data[name], np.ones(1)
    if 7 % counts.period or isinstance(stream.completeness, Delay):
        raise InputError(
            "A replay needs daily or weekly counts, and a completeness that is given or learnt from reports."
        )
    if stream.completeness is not None:
        shares = known_shares(stream.completeness, counts, f"The completeness of {name}")
    elif counts.log_shares is not None:
        shares = np.exp(counts.log_shares[0].mean(axis=1))
    incomplete = np.flatnonzero(shares < _NEARLY_COMPLETE)
    last = counts.last_days[max(incomplete[0] - 1, 0) if len(incomplete) else -1]
    if (most := (last - counts.last_days[0] + counts.period) // 7 - _FEWEST_WEEKS) < weeks:
        raise InputError(
            f"Each replay needs {_FEWEST_WEEKS} weeks of counts before it, so these allow {max(most, 0)} and not "
            f"{weeks}."
        )
    return last - 7 * np.arange(weeks, -1, -1)


def replayed(
    model: Model, data: dict[str, Counts], ends: np.ndarray, fit: Callable[[Model, dict[str, Counts]], Fit]
) -> pd.DataFrame:
    """A row for each forecast of the first stream's weekly total over all groups, or of its value at a week's end."""
    name, stream = next(iter(model.observe.items()))
    counts, levels, rows = data[name], np.array(QUANTILES), []
    days = 1 if is_of_one_day(stream) else 7
    weeks = np.arange(ends[-1], counts.last_days[0] - 1, -7)[::-1]
    reporting = ~np.isnan(counts.values).all(axis=0)
    truth = sums_to(counts, weeks, days)[:, reporting].sum(axis=1)
    for origin in ends[:-1]:
        known = {key: _until(own, origin, key) for key, own in data.items()}
        ahead = np.flatnonzero(weeks > origin)[:_FURTHEST]
        with warnings.catch_warnings(action="ignore", category=JaxepiWarning):
            then = REMADE[model](data=known) if model in REMADE else model
            complete = {key: replace(own, completeness=None) for key, own in then.observe.items()}
            result = fit(then.replace(observe=complete), known)
            counted = result.forecast(7 * len(ahead)).counts[name].values
        draws = (
            counted.reshape(*counted.shape[:2], -1)[..., reporting].sum(axis=2).reshape(len(counted), len(ahead), -1)
        )
        ours = np.quantile(draws[..., -1] if days == 1 else draws.sum(axis=2), levels, axis=0).T
        flat = flat_quantiles(truth[weeks <= origin], len(ahead), levels)
        table: dict[str, Any] = {
            "made_on": day_label(origin, counts.dated),
            "weeks_ahead": np.arange(1, len(ahead) + 1),
            "observed": truth[ahead],
        }
        table |= {
            label: ours[:, QUANTILES.index(level)] for label, level in {"q5": 0.05, "median": 0.5, "q95": 0.95}.items()
        }
        scores = [quantile_scores(levels, quantiles, truth[ahead])["wis"] for quantiles in (ours, flat)]
        table |= {
            "flat": flat[:, QUANTILES.index(0.5)],
            "wis": scores[0],
            "flat_wis": scores[1],
            "converged": result.converged,
        }
        rows.append(pd.DataFrame(table))
    return pd.concat(rows, ignore_index=True).dropna().reset_index(drop=True)


def _until(counts: Counts, day: int, name: str) -> Counts:
    rows = counts.last_days <= day
    if not rows.any():
        raise InputError(f"{name} has nothing by {day_label(day, counts.dated)}, so that week cannot be replayed.")
    cut = with_cells(replace(counts, history=None, log_shares=None, as_of=None), lambda cells: cells[..., rows, :])
    return replace(cut, last_days=counts.last_days[rows], spans=counts.spans[rows])
