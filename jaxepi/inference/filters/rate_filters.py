"""The filters of the time-dependent SIR as Bayesian regressions.

``rate[t] ~ Normal(coefficients @ terms[t], noise * level[t])``, and each coefficient has the prior
``Normal(0, noise / sqrt(penalty))``.

With a constant level the posterior mean is the paper's ridge estimate. By default the level follows the recent
rates, since they can fall a hundredfold in one outbreak and their errors fall with them.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from jaxepi.models.density import traced
from jaxepi.models.population.time_dependent_sir import (
    Filter,
    MeasuredRates,
    latest_lags,
    project,
    regression_rows,
    ridge,
)

_VARIANCE_PRIOR = (1.0, 1e-12)
_LEAST_LEVEL = 1e-3


def filter_model(rates: Float[Array, " rate"], order: int, penalty: float, proportional: bool = True) -> None:
    """One rate's filter as a numpyro model, with sites ``variance`` and ``coefficients``."""
    terms, targets, usable = regression_rows(rates, order)
    level = _level(terms[:, 1:]) if proportional else 1.0
    variance = numpyro.sample("variance", dist.InverseGamma(*_VARIANCE_PRIOR))
    coefficients = numpyro.sample("coefficients", dist.Normal(0, jnp.sqrt(variance / penalty)).expand([order + 1]))
    numpyro.sample("rates", dist.Normal(terms @ coefficients, level * jnp.sqrt(variance)).mask(usable), obs=targets)


def filter_posterior(rates: Float[Array, " rate"], order: int, penalty: float, proportional: bool = True) -> None:
    """The exact posterior of ``filter_model``, as a numpyro guide. It is conjugate, so no chain is needed."""
    terms, targets, usable = _scaled_rows(rates, order, proportional)
    mean = ridge(terms, targets, penalty)
    squares = jnp.sum((targets - terms @ mean) ** 2) + penalty * jnp.sum(mean**2)
    variance = numpyro.sample(
        "variance", dist.InverseGamma(_VARIANCE_PRIOR[0] + usable.sum() / 2, _VARIANCE_PRIOR[1] + squares / 2)
    )
    root = jnp.linalg.cholesky(jnp.linalg.inv(terms.T @ terms + penalty * jnp.eye(order + 1)))
    numpyro.sample("coefficients", dist.MultivariateNormal(mean, scale_tril=jnp.sqrt(variance) * root))


@partial(jax.jit, static_argnames=("order", "days", "draws", "proportional"))
def draw_courses(
    key: Array,
    measured: MeasuredRates,
    penalties: tuple[float, float],
    population: ArrayLike,
    *,
    order: int,
    days: int,
    draws: int,
    proportional: bool,
) -> tuple[MeasuredRates, list[dict[str, Array]]]:
    """Algorithm 1 under posterior draws of both filters, with fresh noise in each day's rates; and those draws."""

    def one(key: Array) -> tuple[MeasuredRates, list[dict[str, Array]]]:
        *keys, noise_key = jax.random.split(key, 3)
        filters, drawn = [], []
        for own_key, rates, penalty in zip(keys, measured[2:], penalties, strict=True):
            sites = traced(partial(filter_posterior, rates, order, penalty, proportional), own_key)[1]
            drawn.append({name: site["value"] for name, site in sites.items()})
            filters.append(Filter(drawn[-1]["coefficients"], latest_lags(drawn[-1]["coefficients"], rates[:-1])))
        noise = [jnp.sqrt(values["variance"]) for values in drawn]
        normal = jax.random.normal(noise_key, (days + 1, 2))

        def perturb(day: Array, which: int, lags: Array) -> Array:
            return noise[which] * normal[day, which] * (_level(lags) if proportional else 1)

        course = project(
            measured.infected[-1],
            measured.removed[-1],
            (filters[0], filters[1]),
            days,
            population=population,
            perturb=perturb,
        )
        return course, drawn

    return jax.vmap(one)(jax.random.split(key, draws))


def _level(lags: Array) -> Array:
    return jnp.mean(lags, axis=-1) + _LEAST_LEVEL


def _scaled_rows(rates: Array, order: int, proportional: bool) -> tuple[Array, Array, Array]:
    terms, targets, usable = regression_rows(rates, order)
    level = _level(terms[:, 1:]) if proportional else jnp.ones_like(targets)
    return terms / level[:, None], targets / level, usable
