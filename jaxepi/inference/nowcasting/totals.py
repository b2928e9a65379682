"""What each count will come to, from what is in so far and from the run of the counts around it.

``reported ~ Poisson(level * arrived)``, and the rest is ``Poisson(level * (1 - arrived))``. The log of the level has a
trend, a weekday effect and noise. The trend matters for the last days, of which little or nothing is in.
"""

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxepi.inference.nowcasting.delays import Shares
from jaxepi.inference.nowcasting.regression import Design, Term, indicators, regress

_MOST_WEEKDAY = 3.0
_TREND_MEMORY = 14.0
"""Days in which a change of the growth rate fades by a factor of e."""


def draw_totals(
    random: np.random.Generator,
    reported: Float[np.ndarray, "row series"],
    shares: Shares,
    days: Int[np.ndarray, " row"],
) -> Float[np.ndarray, "draw row series"]:
    """Final counts on rows that end on some ``days``. One that is missing is drawn from the trend alone."""
    totals = []
    for series, counts in enumerate(reported.T):
        level, arrived = _draw_levels(random, counts, shares.arrived[..., series], days)
        to_come = level * np.where(np.isnan(counts), 1, -np.expm1(arrived.clip(max=0)))
        gross = np.nan_to_num(counts).astype(np.int64) + random.poisson(to_come.clip(max=1e15))
        totals.append(random.binomial(gross, np.exp(shares.kept[..., series])))
    return np.stack(totals, axis=-1)


def _draw_levels(
    random: np.random.Generator, counts: np.ndarray, arrived: Float[np.ndarray, "draw row"], days: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The levels, and the log shares that have arrived, in the light of the counts."""
    draws, rows = arrived.shape
    centre = arrived.mean(axis=0)
    seen = ~np.isnan(counts)
    standard, sizes, directions = np.linalg.svd((arrived - centre) / np.sqrt(draws), full_matrices=False)
    loadings = directions.T * sizes
    design = Design.of([*_trend(days), Term.fixed(loadings, 1.0)], np.zeros(rows, int), 0.01)
    base = np.log((np.nansum(counts) + 0.5) / max(np.exp(centre)[seen].sum(), 1e-3))
    found = jax.device_get(regress(design, base + centre, np.nan_to_num(counts), 1.0 * seen, False))
    # Draws from the prior are moved towards the counts, so that the shares keep their skew.
    variances, columns = found.variances[design.kind_of_effect], np.asarray(design.columns)
    prior = random.normal(size=(draws, len(variances))) * np.sqrt(variances)
    prior[:, -len(sizes) :] = standard * np.sqrt(draws)
    noise = random.normal(size=arrived.shape) * np.sqrt(found.weights)
    effects = found.mode + (prior / variances + noise @ columns) @ found.covariance
    shift = effects[:, -len(sizes) :] @ loadings.T
    return np.exp(base + effects @ columns.T - shift), centre + shift


def _trend(days: np.ndarray) -> list[Term]:
    """A level that walks, with a growth rate that walks and fades."""
    period = float(np.median(np.diff(days))) if len(days) > 1 else 1.0
    since = np.maximum(days[:, None] - days[None, :] + period, 0)
    terms = [
        Term.fixed(np.ones((len(days), 1)), 5.0),
        Term(1.0 * (since > 0), 0.02 * np.sqrt(period)),
        Term(-_TREND_MEMORY * np.expm1(-since / _TREND_MEMORY), 0.01 * np.sqrt(period)),
        Term(np.eye(len(days)), 0.1, 1.0),
    ]
    return terms + ([Term(indicators(days % 7), 0.1, _MOST_WEEKDAY)] if period == 1 else [])
