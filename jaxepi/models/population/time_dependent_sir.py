"""The time-dependent SIR of Chen, Lu, Chang and Liu, section II: daily rates, their filters and Algorithm 1.

Entry t of a rate leads from day t to day t + 1. NaN marks a rate that is unknown or left out.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

Series: TypeAlias = Any
"""Values by day, or by draw and day, in JAX or NumPy."""


class MeasuredRates(NamedTuple):
    """The infected and removed on each day, and the rates that lead to the next."""

    infected: Series
    removed: Series
    beta: Series
    gamma: Series


class Filter(NamedTuple):
    """``rate[t] = coefficients @ (1, rate[t - 1], ..., rate[t - order])``, with the lags to start from."""

    coefficients: Float[Array, " term"]
    lags: Float[Array, " order"]


def measured_rates(
    infected: Float[Array, " day"], removed: Float[Array, " day"], population: ArrayLike = jnp.inf
) -> tuple[Float[Array, " rate"], Float[Array, " rate"]]:
    """Equations 12 and 11: ``beta = new cases / (X S / N)`` and ``gamma = new removals / X``."""
    confirmed = infected + removed
    present = jnp.where(infected > 0, infected, jnp.nan)[:-1]
    susceptible = 1 - confirmed[:-1] / population
    beta = jnp.diff(confirmed) / (present * jnp.where(susceptible > 0, susceptible, jnp.nan))
    return beta, jnp.diff(removed) / present


def regression_rows(
    rates: Float[Array, " rate"], order: int
) -> tuple[Float[Array, "row term"], Float[Array, " row"], Bool[Array, " row"]]:
    """The terms and targets of equation 13, and which rows touch no NaN. The other rows are zero."""
    windows = jnp.stack([rates[order - lag : len(rates) - lag] for lag in range(order + 1)], axis=1)
    usable = ~jnp.any(jnp.isnan(windows), axis=1)
    windows = jnp.where(usable[:, None], windows, 0)
    return windows.at[:, 0].set(usable.astype(rates.dtype)), windows[:, 0], usable


def ridge(terms: Float[Array, "row term"], targets: Float[Array, " row"], penalty: ArrayLike) -> Float[Array, " term"]:
    """Equation 15: least squares plus ``penalty`` times the sum of squared coefficients, the intercept's too."""
    return jnp.linalg.solve(terms.T @ terms + penalty * jnp.eye(terms.shape[1], dtype=terms.dtype), terms.T @ targets)


def fit_filter(rates: Float[Array, " rate"], order: int, penalty: ArrayLike) -> Filter:
    """The ridge filter, ready to predict the rate after the last."""
    coefficients = ridge(*regression_rows(rates, order)[:2], penalty)
    return Filter(coefficients, latest_lags(coefficients, rates))


def latest_lags(coefficients: Float[Array, " term"], rates: Float[Array, " rate"]) -> Float[Array, " order"]:
    """The last rates, newest first. Where one is unknown, the filter's own prediction stands in."""

    def shift(lags: Array, rate: Array) -> tuple[Array, None]:
        predicted = jnp.clip(_next_rate(Filter(coefficients, lags)), 0, 1)
        return _pushed(lags, jnp.where(jnp.isnan(rate), predicted, rate)), None

    return jax.lax.scan(shift, jnp.zeros_like(coefficients[1:]), rates)[0]


def project(
    infected: ArrayLike,
    removed: ArrayLike,
    filters: tuple[Filter, Filter],
    days: int,
    *,
    population: ArrayLike = jnp.inf,
    most_gamma: ArrayLike = 1.0,
    perturb: Any = None,
) -> MeasuredRates:
    """Algorithm 1, from the last known day (entry 0) for ``days`` more.

    beta is held at 0 or more and gamma within ``[0, most_gamma]``; the paper leaves gamma unbounded. No more
    are infected than remain. ``perturb(day, which, lags)`` adds noise to beta (0) or gamma (1).
    """

    def one_day(carry: Any, day: Array) -> tuple[Any, MeasuredRates]:
        infected, removed, lags = carry
        rates = [_next_rate(Filter(f.coefficients, past)) for f, past in zip(filters, lags, strict=True)]
        if perturb is not None:
            rates = [rate + perturb(day, which, lags[which]) for which, rate in enumerate(rates)]
        # The upper bound on beta only keeps an exploding filter finite.
        beta = jnp.clip(rates[0], 0, 1e6)
        gamma = jnp.clip(rates[1], 0, most_gamma)
        left = jnp.minimum(population, 1e30) - infected - removed
        new = jnp.minimum(beta * infected * (1 - (infected + removed) / population), left)
        following = (
            infected + new - gamma * infected,
            removed + gamma * infected,
            tuple(map(_pushed, lags, (beta, gamma))),
        )
        return following, MeasuredRates(infected, removed, beta, gamma)

    dtype = filters[0].coefficients.dtype
    start = (jnp.asarray(infected, dtype), jnp.asarray(removed, dtype), tuple(f.lags for f in filters))
    return jax.lax.scan(one_day, start, jnp.arange(days + 1))[1]


def project_measured(
    measured: MeasuredRates, days: int, order: int, penalties: Any, population: ArrayLike, most_gamma: ArrayLike = 1.0
) -> MeasuredRates:
    """``project`` by the ridge filters of the measured rates, whose last is NaN."""
    beta, gamma = (
        fit_filter(rates[:-1], order, penalty) for rates, penalty in zip(measured[2:], penalties, strict=True)
    )
    return project(
        measured.infected[-1], measured.removed[-1], (beta, gamma), days, population=population, most_gamma=most_gamma
    )


def one_day_ahead(
    measured: MeasuredRates, order: int, penalties: tuple[float, float], population: ArrayLike = jnp.inf
) -> tuple[Float[Array, " rate"], Float[Array, " rate"]]:
    """The infected and removed on each day but the first, from filters fitted to the days before it alone.

    They are NaN until the filters have a row to learn from. ``measured`` has a final rate of NaN.
    """

    def predict(day: Array) -> tuple[Array, Array]:
        steps = jnp.arange(len(measured.beta))
        # Rolling the known rates to the end keeps every shape the same.
        known = [jnp.roll(jnp.where(steps < day, rates, jnp.nan), -day) for rates in measured[2:]]
        beta, gamma = (fit_filter(rates, order, penalty) for rates, penalty in zip(known, penalties, strict=True))
        course = project(measured.infected[day], measured.removed[day], (beta, gamma), 1, population=population)
        ready = jnp.any(regression_rows(known[0], order)[2]) & jnp.any(regression_rows(known[1], order)[2])
        return jnp.where(ready, course.infected[1], jnp.nan), jnp.where(ready, course.removed[1], jnp.nan)

    return jax.lax.map(predict, jnp.arange(len(measured.beta) - 1))


def _next_rate(state: Filter) -> Array:
    return state.coefficients[0] + state.coefficients[1:] @ state.lags


def _pushed(lags: Array, newest: Array) -> Array:
    return jnp.concatenate([newest[None], lags[:-1]])
