"""What reporting does to a quantity: it takes a fraction, by weekday, after a delay, and not all at once."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import scipy.linalg
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi.models.lengths import WEEK, next_multiple
from jaxepi.models.parameters import LATENT, REPORTED, Run, Value
from jaxepi.models.population.delays import Shares

WEEKDAY_SD = 0.5
"""The prior standard deviation of the log weekday effects, within the plane where they sum to 0."""

_ZERO_SUM_BASIS = scipy.linalg.helmert(WEEK).T


class Reporting(eqx.Module):
    """The way from a quantity to its expected report.

    Attributes:
        fraction: The share that is reported: the ascertainment.
        delay: The probabilities of a report 0, 1, 2... days after the event, ``lags`` in all.
        first_weekday: The weekday of day 0, Monday being 0; ``None`` for no weekday effect.
        weekday_spread: If each series has its own weekday effect, their standard deviation around the shared one.
        completeness: The share of each row that is in so far.
        scale: A measurement's value for each share of the population, whose ``sizes`` are by series.
    """

    fraction: Value
    delay: Value | None = None
    lags: int = eqx.field(static=True, default=1)
    first_weekday: Int[ArrayLike, ""] | None = None
    weekday_spread: Value | None = None
    completeness: Shares | None = None
    scale: Value | None = None
    sizes: Float[ArrayLike, " series"] | None = None

    def by_weekday(self, fraction: Float[Array, "_ _"], name: str, series: int, run: Run) -> Float[Array, "_ _"]:
        """The fraction times any weekday effect of the stream of this name."""
        if self.first_weekday is None:
            return fraction
        factors = self._weekday_factors(name, series, run).reshape(WEEK, -1)
        week = jax.lax.dynamic_slice_in_dim(jnp.tile(factors, (2, 1)), self.first_weekday, WEEK)
        return fraction * jnp.tile(week, (next_multiple(run.days, WEEK) // WEEK, 1))[: run.days]

    def per_person(self, run: Run) -> Float[Array, "_ series"] | None:
        """What one person adds to a measurement."""
        if self.scale is None:
            return None
        return jnp.atleast_2d(self.scale(run)) / jnp.maximum(jnp.asarray(self.sizes), 1)[None]

    def _weekday_factors(self, name: str, series: int, run: Run) -> Float[Array, "7 *series"]:
        prior = dist.Normal(0.0, WEEKDAY_SD).expand((WEEK - 1,))
        contrasts = numpyro.sample(f"{name}_weekday_contrasts", prior, infer={REPORTED: False})
        if self.weekday_spread is None:
            factors = jnp.exp(jnp.sum(_ZERO_SUM_BASIS * contrasts[None], axis=1))
            return numpyro.deterministic(f"{name}_weekday", factors / jnp.mean(factors))
        means = jnp.broadcast_to(contrasts[:, None], (WEEK - 1, series))
        prior = dist.Normal(means, self.weekday_spread(run), validate_args=False)
        own = numpyro.sample(f"{name}_weekday_own_contrasts", prior, infer={REPORTED: False, LATENT: True})
        factors = jnp.exp(_ZERO_SUM_BASIS @ own)
        return numpyro.deterministic(f"{name}_weekday", factors / jnp.mean(factors, axis=0, keepdims=True))
