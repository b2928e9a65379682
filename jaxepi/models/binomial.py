"""Binomial and gamma draws from given uniform numbers: no rejection loop, and common random numbers for free."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxepi.models.gradients import gradient_only

MANY = 10.0
"""From this mean on, a draw is near enough to normal."""
_EXACT_TERMS = 32

GAMMA_UNIFORMS = 5


def open_uniform(key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Float[Array, "..."]:
    """Uniform draws strictly between 0 and 1, from 32 random bits each."""
    bits = 32 if dtype == jnp.float64 else 23
    return ((jax.random.bits(key, shape, jnp.uint32) >> (32 - bits)).astype(dtype) + 0.5) * 2.0**-bits


def binomial_quantile(
    uniform: Float[Array, "*batch"], trials: Float[Array, "*batch"], chance: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The inverse of the binomial's distribution function.

    Below a mean of 10 it adds up the probabilities. Above, it is the Cornish-Fisher expansion to third
    order, whose distribution function is within 1e-4 of the true one there and improves as mean**-2.
    """
    flipped = chance > 0.5
    p = jnp.where(flipped, 1 - chance, chance)
    u = jnp.where(flipped, 1 - uniform, uniform)
    q, mean = 1 - p, trials * p
    odds, mass = p / q, jnp.exp(trials * jnp.log1p(-p))
    left, exact = u - mass, jnp.zeros_like(mean)
    for k in range(1, _EXACT_TERMS + 1):
        exact += left > 0
        mass *= (trials - (k - 1)) * (odds * (1 / k))
        left -= mass
    w = ndtri(u)
    sd = jnp.sqrt(jnp.maximum(mean * q, 1))
    second = ((14 * p * q - 2) * w - (1 + 2 * p * q) * w**3) / (72 * sd)
    third = (p - q) * (2 + p * q) * (16 - 7 * w**2 - 3 * w**4) / (1620 * sd**2)
    expansion = jnp.floor(mean + sd * w + (2 + 2 * p + (q - p) * w**2) / 6 + second + third)
    count = jnp.clip(jnp.where(mean < MANY, exact, expansion), 0, trials)
    # Without the barrier, XLA repeats all of this inside every operation that uses the result.
    return jax.lax.optimization_barrier(jnp.where(flipped, trials - count, count))


def binomial_with_score(
    uniform: Float[Array, "*batch"], trials: Float[Array, "*batch"], chance: Float[Array, "*batch"]
) -> tuple[Float[Array, "*batch"], Float[Array, ""]]:
    """``binomial_quantile``, and a zero whose derivative is that of the log probability of the draws that are small.

    That score gives exact gradients of expectations, but its noise grows with the draw. So a large draw instead moves
    with its normal quantile, and any draw in proportion to the change in its trials.
    """
    n, p = jax.lax.stop_gradient((trials, chance))
    count = binomial_quantile(uniform, n, p)
    few = n * jnp.minimum(p, 1 - p) < MANY
    variance = jnp.where(few, 1, trials * chance * (1 - chance))
    path = jnp.where(few, trials * (count / jnp.maximum(n, 1)), trials * chance + jnp.sqrt(variance) * ndtri(uniform))
    log_probability = count * jnp.log(jnp.where(count > 0, chance, 1))
    log_probability += (n - count) * jnp.log1p(-jnp.where(n > count, chance, 0))
    return count + gradient_only(path), gradient_only(jnp.sum(jnp.where(few, log_probability, 0)))


def gamma_factor(uniforms: Float[Array, "5 *batch"], variance: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """A gamma variable of mean 1: Marsaglia and Tsang's (2000) for one more than its shape, times ``U**(1 / shape)``.

    Their proposal is tried twice. The mean stands in when both fail, which is at most once in 400 draws.
    """
    shape = 1 / jnp.maximum(variance, 1e-10)
    centre, larger = shape + 2 / 3, shape + 1
    for proposal, test in (uniforms[2:4], uniforms[:2]):
        normal = ndtri(proposal)
        step = normal / jnp.sqrt(9 * centre)
        root = jnp.maximum(step, -0.999999)
        # The logarithm of the chance of acceptance, with nothing large to cancel when the shape is large.
        chance = centre * (3 * jnp.log1p(root) - root * (3 + root * (root - 1.5)))
        larger = jnp.where((step > -1) & (jnp.log(test) < chance), centre * (1 + root) ** 3, larger)
    return jax.lax.optimization_barrier(larger * jnp.exp(jnp.log(uniforms[4]) / shape) / shape)
