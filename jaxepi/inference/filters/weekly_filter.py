"""Filter and forecast one location's weekly counts. ``vmap`` it over locations.

A count is Poisson around ``exposure * infections * exp(Normal(0, noise))``, and the UKF reads its logarithm. The noise
and the trend's volatility are unknown: a filter runs for each pair on a grid, and paths draw among them by likelihood.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi.inference.filters import unscented
from jaxepi.inference.filters.unscented import Gaussian
from jaxepi.models.population.weekly import EARLIER_OFFSET, INFECTIONS, LAST_OFFSET, LEVEL, TREND, WeeklyDynamics

NOISE, VOLATILITY = (axis.ravel() for axis in np.meshgrid([0.03, 0.06, 0.11, 0.2, 0.35], [0.012, 0.025, 0.045, 0.08]))

_LEVEL_SD = 0.05
"""The prior standard deviation of a location's own log transmission."""
_FIRST_IMMUNE = 0.1
"""The share of people who are immune at the first count."""
_MEMORY = 0.98
"""The share of a grid point's log likelihood that still counts a week later."""
_TAILS = 0.35
"""The log standard deviation of the factor on each path's steps."""


class Series(NamedTuple):
    """Counts, NaN where missing, and how many would be counted if everyone were infected."""

    counts: Float[ArrayLike, "*location week"]
    exposure: Float[ArrayLike, "*location week"]


class Filtered(NamedTuple):
    """The last state and the log weight of each point of the grid, and each week's mean ``level + trend``."""

    belief: Gaussian
    log_weights: Float[Array, " grid"]
    offsets: Float[Array, " week"]


class Paths(NamedTuple):
    """Draws of future weeks: the mean of each count, and ``level + trend``."""

    means: Float[Array, "week draw"]
    offsets: Float[Array, "week draw"]


def filter_series(dynamics: WeeklyDynamics, series: Series, forcing: Float[Array, " week"]) -> Filtered:
    """Start at the first count, and run to the last week."""
    observed: Bool[Array, " week"] = ~jnp.isnan(series.counts)
    log_exposure, counts = jnp.log(series.exposure), jnp.nan_to_num(series.counts)
    log_shares = jnp.log(jnp.maximum(counts, 0.5)) - log_exposure
    first = jnp.argmax(observed)
    start = _first_belief(dynamics, log_shares[first])
    steps = _step_sizes(dynamics, NOISE, VOLATILITY)
    rows = len(steps)
    noise = jnp.einsum("ab,ag,bg->abg", _moved_together(dynamics), steps, steps)

    def week(carry: Any, given: Any) -> tuple[Any, Array]:
        (belief, log_weights) = carry
        (index, seen, count, log_share, exposure, force) = given

        def change(points: Array) -> Array:
            return dynamics.advance(points.reshape(rows, -1), force).reshape(points.shape) - points

        # Only the compartments, level and trend drive the week, but every row is replaced, so all need sigma points.
        belief = unscented.predict(belief, rows, change, noise, lambda x: x)
        belief = jax.tree.map(lambda now, initial: jnp.where(index > first, now, initial), belief, start)
        belief, (_, _, density) = unscented.update(
            belief,
            lambda x: x[INFECTIONS],
            lambda mean, _: NOISE**2 + 2 / (jnp.exp(mean) * exposure + count + 1e-3),
            # Zero has no logarithm. This stand-in gives the update the slope of the Poisson likelihood.
            jnp.where(count > 0, log_share, belief.mean[INFECTIONS] - 2),
            seen,
        )
        log_weights = _MEMORY * log_weights + jnp.where(seen, density, 0)
        return (belief, log_weights), belief.mean[LAST_OFFSET:]

    given = (jnp.arange(len(counts)), observed, counts, log_shares, series.exposure, forcing)
    (belief, log_weights), offsets = jax.lax.scan(week, (start, jnp.zeros(len(NOISE))), given)
    offsets = offsets @ jax.nn.softmax(log_weights)
    return Filtered(belief, log_weights, jnp.append(offsets[1:, EARLIER_OFFSET], offsets[-1, LAST_OFFSET]))


def simulate_ahead(
    key: Array, dynamics: WeeklyDynamics, filtered: Filtered, exposure: ArrayLike, forcing: Float[Array, "week draw"]
) -> Paths:
    """Run on from the filter's last state. Each path scales its steps by a log-normal factor, for heavier tails."""
    (weeks, draws), rows = forcing.shape, len(filtered.belief.mean)
    spaced = (jnp.arange(draws) + 0.5) / draws
    chosen = jnp.sum(spaced[:, None] > jnp.cumsum(jax.nn.softmax(filtered.log_weights))[None, :-1], axis=1)
    luck = jax.random.normal(key, (1 + rows + 3 * weeks, draws))
    luck = luck[1:] * jnp.exp(_TAILS * luck[:1])
    factor = unscented.leading_factor(filtered.belief.covariance, rows)[..., chosen]
    state = filtered.belief.mean[:, chosen] + jnp.sum(factor * luck[None, :rows], axis=1)
    noise = jnp.asarray(NOISE)[chosen]
    steps = _step_sizes(dynamics, noise, jnp.asarray(VOLATILITY)[chosen])
    is_trend = (np.arange(rows) == rows + TREND)[:, None]

    def week(state: Array, given: Any) -> tuple[Array, Paths]:
        force, (trend, size, error) = given
        state = dynamics.advance(state, force) + steps * jnp.where(is_trend, trend[None], size[None])
        return state, Paths(jnp.exp(state[INFECTIONS] + noise * error) * exposure, state[LAST_OFFSET])

    return jax.lax.scan(week, state, (forcing, luck[rows:].reshape(weeks, 3, draws)))[1]


def _scaled_rows(dynamics: WeeklyDynamics) -> np.ndarray:
    return np.array([name in dynamics.disease.infected for name in dynamics.tracked] + [0, 0, 1, 0, 0], float)


def _moved_together(dynamics: WeeklyDynamics) -> np.ndarray:
    """The correlation of the weekly steps: the infected and the week's infections share one."""
    scaled = _scaled_rows(dynamics)
    return np.maximum(np.outer(scaled, scaled), np.eye(len(scaled)))


def _step_sizes(dynamics: WeeklyDynamics, noise: Any, volatility: Any) -> Float[Array, "row batch"]:
    """The trend steps by the volatility. The epidemic's size steps by the noise, as changes in reporting last."""
    return jnp.outer(_scaled_rows(dynamics), noise).at[TREND].set(volatility)


def _first_belief(dynamics: WeeklyDynamics, log_infections: Array) -> Gaussian:
    scaled = _scaled_rows(dynamics)
    immune = np.array([name not in dynamics.disease.infected for name in dynamics.tracked])
    mean = (scaled * log_infections).at[:LEVEL].add(np.where(immune, np.log(_FIRST_IMMUNE / max(immune.sum(), 1)), -1))
    own = np.concatenate([np.full(len(immune), 0.2), [_LEVEL_SD, 0.08, 0.01, 0.01, 0.01]])
    covariance = np.outer(scaled, scaled) + np.diag(own**2)
    return Gaussian(*(jnp.repeat(jnp.asarray(part)[..., None], len(NOISE), axis=-1) for part in (mean, covariance)))
