"""Draw reported counts around their expected values. NumPy's samplers need no compiling."""

from typing import Any

import jax
import numpy as np
import scipy

from jaxepi.binding.population.streams import as_reported
from jaxepi.compilation.programs import program
from jaxepi.core.errors import InputError
from jaxepi.core.keys import as_key
from jaxepi.core.reporting_noise import ReportingNoise
from jaxepi.models.population.counts import OUTLIER_OVERDISPERSION, OUTLIERS, OwnNoise
from jaxepi.models.population.streams import Stream

_LARGEST_MEAN = 1e15
_CELLS_AT_ONCE = 100_000


def draw_reports(
    random: np.random.Generator,
    stream: Stream,
    expected: Any,
    overdispersion: Any,
    constants: Any,
    coupled: bool = False,
) -> np.ndarray:
    """Reports for each draw of a stream's expected values, with that draw's ``constants`` of any noise of its own."""
    return as_reported(stream, _draw_people(random, stream, expected, overdispersion, constants, coupled))


def _draw_people(
    random: np.random.Generator, stream: Stream, expected: Any, overdispersion: Any, constants: Any, coupled: bool
) -> np.ndarray:
    if stream.family == "log_normal":
        variance = np.log1p(overdispersion)
        return expected * np.exp(np.sqrt(variance) * random.normal(size=expected.shape) - variance / 2)
    if OUTLIERS in constants:
        odd = random.random(expected.shape) < np.reshape(constants[OUTLIERS], (len(expected), 1, -1))
        overdispersion = overdispersion + OUTLIER_OVERDISPERSION * odd
    if stream.own_noise is None:
        return (draw_coupled_counts if coupled else draw_counts)(random, expected, overdispersion)
    keys = random.integers(2**32, size=(len(expected), 2), dtype=np.uint32)
    with jax.enable_x64():
        reports, sound = jax.device_get(_draw_own(stream.own_noise, keys, expected, constants))
    # A few draws from a prior may be impossible, but no simulation or forecast may rest on one.
    if coupled and not sound.all():
        raise InputError(
            f"The noise of {stream.name}, {stream.own_noise}, has an argument out of range where the expected report "
            f"is {np.asarray(expected)[~sound][0]:.4g}. Change its formulas, or the parameters that they read."
        )
    return reports


@program(0)
def _draw_own(noise: ReportingNoise, keys: jax.Array, expected: jax.Array, constants: Any) -> tuple[jax.Array, ...]:
    def one(key: jax.Array, expected: jax.Array, constants: Any) -> tuple[jax.Array, ...]:
        own = OwnNoise(noise, expected, constants)
        return own.sample(as_key(key)), own.sound

    return jax.vmap(one)(keys, expected, constants)


def draw_counts(random: np.random.Generator, expected: Any, overdispersion: Any) -> np.ndarray:
    """Negative binomial counts as a gamma mixture of Poissons, or binomial where overdispersion is negative."""
    counts = random.poisson(_mixed(random, expected, overdispersion))
    binomial, trials, chance = _binomial(expected, overdispersion)
    counts[binomial] = random.binomial(trials, chance)
    return counts


def draw_coupled_counts(random: np.random.Generator, expected: Any, overdispersion: Any) -> np.ndarray:
    """As ``draw_counts``, but by inversion: with the same seed, a lower mean never gives a higher count."""
    mean = _mixed(random, expected, overdispersion)
    normal = random.normal(size=mean.shape)
    counts = np.empty(mean.shape, np.int64)
    # The search needs a dozen arrays as large as its input, which for hundreds of groups would be gigabytes.
    for start in range(0, mean.size, _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        counts.flat[cells] = _poisson_quantile(mean.flat[cells], normal.flat[cells])
    binomial, trials, chance = _binomial(expected, overdispersion)
    if binomial.any():
        counts[binomial] = scipy.stats.binom.ppf(scipy.special.ndtr(normal[binomial]), trials, chance)
    return counts


def _poisson_quantile(mean: np.ndarray, normal: np.ndarray) -> np.ndarray:
    # The Cornish-Fisher quantile is within a step or two of the answer, and exact to rounding for large means.
    count = np.round(mean + np.sqrt(mean) * normal + (normal**2 - 1) / 6 * (mean > 1)).clip(0)
    uniform = scipy.special.ndtr(normal)
    unsettled = np.flatnonzero(mean < 1e5)
    while len(unsettled):
        k, m, u = count[unsettled], mean[unsettled], uniform[unsettled]
        move = (scipy.special.pdtr(k, m) < u).astype(int) - ((k > 0) & (scipy.special.pdtr((k - 1).clip(0), m) >= u))
        count[unsettled] += move
        unsettled = unsettled[move != 0]
    return count


def _binomial(expected: Any, overdispersion: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    spread = np.broadcast_to(overdispersion, expected.shape)
    binomial = (spread < -1 / _LARGEST_MEAN) & (expected > 0)
    trials = np.ceil(-1 / spread[binomial] - 1e-6).clip(1).astype(np.int64)
    return binomial, trials, (expected[binomial] / trials).clip(0, 1)


def _mixed(random: np.random.Generator, expected: Any, overdispersion: Any) -> np.ndarray:
    spread = np.broadcast_to(np.maximum(overdispersion, 1e-18), expected.shape)
    return np.clip(expected * random.gamma(1 / spread, spread), 0, _LARGEST_MEAN)
