"""The distributions of reports that are not plain counts: positive values, and values known only within limits."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, logsumexp
from jaxtyping import Array, ArrayLike, Float


class Measured(dist.Distribution):
    """The log-normal with this mean, and variance ``overdispersion * mean**2``."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("centre", "spread")
    support = dist.constraints.nonnegative

    def __init__(self, mean: Array, overdispersion: ArrayLike) -> None:
        with jax.numpy_rank_promotion("allow"):
            variance = jnp.log1p(overdispersion) * jnp.ones_like(mean)
        self.centre = jnp.log(jnp.maximum(mean, jnp.finfo(mean.dtype).tiny ** 0.5)) - variance / 2
        self.spread = jnp.sqrt(variance)
        super().__init__(batch_shape=jnp.shape(mean), validate_args=False)

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        logs = jnp.log(jnp.where(jnp.greater(value, 0), value, 1.0))
        return jax.scipy.stats.norm.logpdf(logs, self.centre, self.spread) - logs

    def log_cdf(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return log_ndtr((jnp.log(value) - self.centre) / self.spread)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return dist.LogNormal(self.centre, self.spread).sample(key, sample_shape)


def log_probability_within(noise: Any, limits: Float[Array, "*cell 2"], widest: int) -> Float[Array, "*#cell"]:
    """That of a report between the limits, or 0 where they are negative. ``widest`` is as in ``Periods``."""
    least, most = limits[..., 0], limits[..., 1]
    if not widest:
        return jnp.where(most < 0, 0.0, noise.log_cdf(jnp.where(most < 0, 1.0, most)))
    counts = jnp.maximum(least, 0)[None] + jnp.arange(widest).reshape(-1, *[1] * least.ndim)
    terms = jnp.where(counts <= jnp.maximum(most, 0)[None], jax.vmap(noise.log_prob)(counts), -jnp.inf)
    return jnp.where(most < 0, 0.0, logsumexp(jnp.where((most < 0)[None], 0.0, terms), axis=0))


class IntervalCensored(dist.Distribution):
    """The ``noise`` of the reports that were seen, with the log probability ``within`` the limits of the others."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("noise", "within")
    support = dist.constraints.real

    def __init__(self, noise: dist.Distribution, within: Array) -> None:
        self.noise, self.within = noise, within
        super().__init__(batch_shape=noise.batch_shape, validate_args=False)

    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return self.noise.log_prob(value) + self.within

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.noise.sample(key, sample_shape)
