"""The distribution of a reported count, accurate in float32 for counts in the millions."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln, xlog1py, xlogy
from jaxtyping import Array, ArrayLike, Float

OUTLIER_OVERDISPERSION = 2.0

# Below this the negative binomial is the Poisson to working precision.
LEAST_OVERDISPERSION = 1e-18

ROUNDING = 1e-6
"""A number of trials that is this near to a whole one is taken as whole."""

_LEAST_TO_DRAW = 1e-12
"""JAX's samplers need a finite gamma shape, and a finite number of trials."""


def count_log_probability(
    count: Float[ArrayLike, "*#batch"],
    mean: Float[ArrayLike, "*#batch"],
    overdispersion: Float[ArrayLike, "*#batch"],
) -> Float[Array, "*batch"]:
    """The negative binomial with variance ``mean + overdispersion * mean**2``; Poisson at 0.

    It is in Loader's (2000) saddle-point form, which subtracts no large log-gammas. With y the count,
    m the mean, a the overdispersion and d the error of Stirling's formula::

        log p = y log[m (1 + a y) / (y (1 + a m))] + log[(1 + a y) / (1 + a m)] / a
                - log[2 pi y (1 + a y)] / 2 + d(y + 1/a) - d(1/a) - d(y)

    A mean of 0 gives 0 for a count of 0 and minus infinity for any other.
    """
    seen = jnp.greater(count, 0)
    possible = jnp.greater(mean, 0)
    a = jnp.maximum(overdispersion, LEAST_OVERDISPERSION)
    y = jnp.where(seen, count, 1.0)
    m = jnp.where(possible, mean, 1.0)
    spread = 1 + a * jnp.where(possible, mean, 0.0)
    if_zero = _log_ratio(1 + a * count, spread, a * (count - jnp.where(possible, mean, 0.0))) / a
    deviance = y * _log_ratio(m * (1 + a * y), y * spread, m - y)
    stirling = _stirling_error(y + 1 / a) - _stirling_error(1 / a) - _stirling_error(y)
    if_seen = deviance + stirling - 0.5 * jnp.log(2 * jnp.pi * y * (1 + a * y))
    return jnp.where(seen & ~possible, -jnp.inf, if_zero + jnp.where(seen, if_seen, 0.0))


def binomial_log_probability(count: Any, mean: Any, trials: Any) -> Array:
    """The binomial with this mean, whose number of trials need not be whole."""
    failures = jnp.where(jnp.abs(trials - count) < ROUNDING * count, 0.0, trials - count)
    chance = jnp.clip(mean / trials, 0, 1)
    possible = (mean > 0) & (failures >= 0) & ((chance < 1) | (failures == 0))
    # Stand-ins keep the gradient finite where the value is not used.
    trials = jnp.where(possible, trials, 1.0)
    failures = jnp.where(possible, failures, 0.0)
    ways = gammaln(trials + 1) - gammaln(count + 1.0) - gammaln(failures + 1)
    value = ways + xlogy(count, jnp.where(possible, chance, 1)) + xlog1py(failures, -jnp.where(failures > 0, chance, 0))
    return jnp.where(possible, value, jnp.where((mean > 0) | (count > 0), -jnp.inf, 0.0))


def _log_ratio(top: Array, bottom: Array, difference: Array) -> Array:
    """``log(top / bottom)``, given ``top - bottom`` without its rounding error."""
    size = jnp.log1p(jnp.where(difference > 0, difference / bottom, -difference / top))
    return jnp.where(difference > 0, size, -size)


@jax.custom_jvp
def _stirling_error(x: Array) -> Array:
    """``log x! - log(sqrt(2 pi x) (x/e)^x)``: its series, after a shift by 8 where x is small."""
    small = jnp.minimum(x, 8.0)
    r = 1 / jnp.where(x < 8, small + 8, x)
    series = r * (1 / 12 - r**2 * (1 / 360 - r**2 * (1 / 1260 - r**2 * (1 / 1680 - r**2 / 1188))))
    u = small * (small + 9)
    rising = (u + 8) * (u + 14) * (u + 18) * (u + 20)  # (x + 1)(x + 2)...(x + 8), paired from the ends
    shift = (small + 0.5) * jnp.log1p(8 / small) - jnp.log(rising * r**8) - 8
    return series + jnp.where(x < 8, shift, 0.0)


@_stirling_error.defjvp
def _stirling_error_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # One forward pass gives the derivative, which leaves reverse mode a single product to transpose.
    value, derivative = jax.jvp(_stirling_error.fun, primals, (jnp.ones_like(primals[0]),))
    return value, derivative * tangents[0]


class ReportedCount(dist.Distribution):
    """``count_log_probability`` as a numpyro distribution. Unlike numpyro's own, it allows a mean of 0."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.nonnegative_integer
    pytree_data_fields: tuple[str, ...] = ("expected", "overdispersion")

    def __init__(self, expected: Float[Array, "*batch"], overdispersion: ArrayLike) -> None:
        self.expected = expected
        self.overdispersion = jnp.asarray(overdispersion)
        super().__init__(batch_shape=jnp.shape(expected), validate_args=False)

    @jax.numpy_rank_promotion("allow")
    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return count_log_probability(value, self.expected, self.overdispersion)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        gamma_key, poisson_key = jax.random.split(key)
        shape = sample_shape + self.batch_shape
        phi = jnp.broadcast_to(1 / jnp.maximum(self.overdispersion, _LEAST_TO_DRAW), shape)
        return jax.random.poisson(
            poisson_key, jnp.broadcast_to(self.expected, shape) * jax.random.gamma(gamma_key, phi) / phi
        )


class CountWithOutliers(ReportedCount):
    """A mixture of two negative binomials with one mean. The wider has the ``chance``."""

    pytree_data_fields = ("chance",)

    def __init__(self, expected: Array, overdispersion: ArrayLike, chance: ArrayLike) -> None:
        self.chance = jnp.broadcast_to(chance, jnp.shape(expected))
        super().__init__(expected, overdispersion)

    @jax.numpy_rank_promotion("allow")
    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        usual = count_log_probability(value, self.expected, self.overdispersion) + jnp.log1p(-self.chance)
        outlying = count_log_probability(value, self.expected, self.overdispersion + OUTLIER_OVERDISPERSION)
        return jnp.logaddexp(usual, outlying + jnp.log(self.chance))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        pick_key, count_key = jax.random.split(key)
        odd = jax.random.bernoulli(pick_key, self.chance, sample_shape + self.batch_shape)
        parts = jnp.broadcast_arrays(self.expected, self.overdispersion, odd)
        return ReportedCount(parts[0], parts[1] + OUTLIER_OVERDISPERSION * odd).sample(count_key)


class BinomialCount(dist.Distribution):
    """``binomial_log_probability`` as a numpyro distribution. With no end to the trials, it is the Poisson."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.nonnegative_integer
    pytree_data_fields = ("expected", "inverse_trials")

    def __init__(self, expected: Float[Array, "*batch"], inverse_trials: ArrayLike) -> None:
        self.expected, self.inverse_trials = expected, inverse_trials
        super().__init__(batch_shape=jnp.shape(expected), validate_args=False)

    @jax.numpy_rank_promotion("allow")
    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        trials = 1 / jnp.maximum(self.inverse_trials, LEAST_OVERDISPERSION)
        return binomial_log_probability(value, self.expected, trials)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        trials = jnp.ceil(1 / jnp.maximum(self.inverse_trials, _LEAST_TO_DRAW) - ROUNDING)
        chance = jnp.clip(self.expected / trials, 0, 1)
        return jax.random.binomial(key, trials, chance, sample_shape + self.batch_shape).astype(int)
