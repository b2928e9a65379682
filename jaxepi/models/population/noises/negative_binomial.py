"""The negative binomial's log probability, accurate in float32 for counts in the millions.

A fit spends half its time here. So the derivatives are written out, and reuse the logarithms of the value.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

LEAST_OVERDISPERSION = 1e-18
"""Below this the negative binomial is the Poisson to working precision."""

_SHIFT = 8.0
"""From here on, Stirling's series is right to working precision."""
_SMALL_RATIO = 1e-3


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
    dtype = jnp.result_type(float, count, mean, overdispersion)
    at_least_poisson = jnp.maximum(overdispersion, LEAST_OVERDISPERSION)
    return _log_probability(*(jnp.asarray(part, dtype) for part in (count, mean, at_least_poisson)))


@jax.custom_jvp
def _log_probability(count: Array, mean: Array, overdispersion: Array) -> Array:
    return _with_derivatives(count, mean, overdispersion)[0]


@_log_probability.defjvp
def _log_probability_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Any]:
    value, *derivatives = _with_derivatives(*primals)
    with jax.numpy_rank_promotion("allow"):
        return value, sum(derivative * tangent for derivative, tangent in zip(derivatives, tangents, strict=True))


@jax.numpy_rank_promotion("allow")
def _with_derivatives(count: Array, mean: Array, a: Array) -> tuple[Any, ...]:
    """The log probability, and its derivatives by each argument."""
    seen, possible = count > 0, mean > 0
    mean = jnp.where(possible, mean, 0.0)
    # Stand-ins keep finite the terms that are not used.
    y = jnp.where(seen, count, 1.0)
    m = jnp.where(possible, mean, 1.0)
    size, spread, own_spread = 1 / a, 1 + a * mean, 1 + a * count
    excess = (count - mean) / spread
    log_spreads = _log_ratio(own_spread, spread, a * (count - mean))
    log_means = _log_ratio(m * (1 + a * y), y * spread, m - y)
    (both, both_slope), (of_size, size_slope), (of_count, count_slope) = map(_stirling_error, (y + size, size, y))

    if_seen = y * log_means + both - of_size - of_count - jnp.log(2 * jnp.pi * y * own_spread) / 2
    value = log_spreads * size + jnp.where(seen, if_seen, 0.0)
    by_count = jnp.where(seen, log_means - (1 / y + a / own_spread) / 2 + both_slope - count_slope, 0.0)
    by_mean = jnp.where(possible, excess / m, 0.0)
    # This is (u - log(1 + u)) / a**2, whose series is needed near the Poisson.
    u = a * excess
    near_poisson = jnp.abs(u) < _SMALL_RATIO
    series = excess**2 * (1 / 2 - u * (1 / 3 - u * (1 / 4 - u / 5)))
    by_overdispersion = jnp.where(near_poisson, series, (u - log_spreads) * size * size)
    by_overdispersion -= jnp.where(seen, y / own_spread / 2 + (both_slope - size_slope) * size * size, 0.0)

    impossible = seen & ~possible
    derivatives = (jnp.where(impossible, 0.0, part) for part in (by_count, by_mean, by_overdispersion))
    return jnp.where(impossible, -jnp.inf, value), *derivatives


def _log_ratio(top: Array, bottom: Array, difference: Array) -> Array:
    """``log(top / bottom)``, given ``top - bottom`` without its rounding error."""
    sign = jnp.where(difference > 0, 1.0, -1.0)
    return sign * jnp.log1p(sign * difference / jnp.where(difference > 0, bottom, top))


def _stirling_error(x: Array) -> tuple[Array, Array]:
    """``log x! - log(sqrt(2 pi x) (x/e)^x)`` and its derivative: the series, after a shift where x is small."""
    is_small = x < _SHIFT
    small = jnp.where(is_small, x, 1.0)
    r = 1 / jnp.where(is_small, x + _SHIFT, x)
    series = r * (1 / 12 - r**2 * (1 / 360 - r**2 * (1 / 1260 - r**2 * (1 / 1680 - r**2 / 1188))))
    series_slope = -(r**2) * (1 / 12 - r**2 * (1 / 120 - r**2 * (1 / 252 - r**2 * (1 / 240 - r**2 / 132))))
    # (x + 1)(x + 2)...(x + 8), paired from the ends.
    u = small * (small + 9)
    outer, inner = (u + 8) * (u + 14), (u + 18) * (u + 20)
    harmonic = (2 * small + 9) * ((2 * u + 22) * inner + (2 * u + 38) * outer) / (outer * inner)
    log_growth = -jnp.log(small / (small + _SHIFT))
    shift = (small + 0.5) * log_growth - jnp.log(outer * inner * jnp.where(is_small, r, 1.0) ** 8) - _SHIFT
    shift_slope = log_growth - harmonic - _SHIFT * r / (2 * small)
    return series + jnp.where(is_small, shift, 0.0), series_slope + jnp.where(is_small, shift_slope, 0.0)
