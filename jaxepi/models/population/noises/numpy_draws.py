"""Counts around their expected values, by NumPy's samplers, which need no compiling."""

from typing import Any

import numpy as np
import scipy

from jaxepi.models.population.noises.counts import LEAST_OVERDISPERSION, ROUNDING

_LARGEST_MEAN = 1e15
_CELLS_AT_ONCE = 100_000
_EXACT_FROM = 1e5
"""From this mean on, the Cornish-Fisher quantile of the Poisson needs no correction."""


def draw_counts(
    random: np.random.Generator,
    mean: Any,
    *,
    overdispersion: Any = 0.0,
    inverse_trials: Any = 0.0,
    paired: bool = False,
) -> np.ndarray:
    """Negative binomial counts as a gamma mixture of Poissons, or binomial ones where the trials are finite.

    ``paired`` counts are drawn by inversion: with the same seed, a lower mean never gives a higher count.
    """
    spread = np.broadcast_to(np.maximum(overdispersion, LEAST_OVERDISPERSION), mean.shape)
    mixed = np.clip(mean * random.gamma(1 / spread, spread), 0, _LARGEST_MEAN)
    inverse_trials = np.broadcast_to(inverse_trials, mean.shape)
    binomial = (inverse_trials > 1 / _LARGEST_MEAN) & (mean > 0)
    trials = np.ceil(1 / inverse_trials[binomial] - ROUNDING).clip(1).astype(np.int64)
    chance = (mean[binomial] / trials).clip(0, 1)
    if not paired:
        counts = random.poisson(mixed)
        counts[binomial] = random.binomial(trials, chance)
        return counts
    normal = random.normal(size=mean.shape)
    counts = np.empty(mean.shape, np.int64)
    # The search needs a dozen arrays as large as its input, which for hundreds of groups would be gigabytes.
    for start in range(0, mean.size, _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        counts.flat[cells] = _poisson_quantile(mixed.flat[cells], normal.flat[cells])
    if binomial.any():
        counts[binomial] = scipy.stats.binom.ppf(scipy.special.ndtr(normal[binomial]), trials, chance)
    return counts


def _poisson_quantile(mean: np.ndarray, normal: np.ndarray) -> np.ndarray:
    # The Cornish-Fisher quantile is within a step or two of the answer, and exact to rounding for large means.
    count = np.round(mean + np.sqrt(mean) * normal + (normal**2 - 1) / 6 * (mean > 1)).clip(0)
    uniform = scipy.special.ndtr(normal)
    unsettled = np.flatnonzero(mean < _EXACT_FROM)
    while len(unsettled):
        k, m, u = count[unsettled], mean[unsettled], uniform[unsettled]
        move = (scipy.special.pdtr(k, m) < u).astype(int) - ((k > 0) & (scipy.special.pdtr((k - 1).clip(0), m) >= u))
        count[unsettled] += move
        unsettled = unsettled[move != 0]
    return count
