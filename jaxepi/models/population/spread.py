"""How fast an epidemic spreads: R(t) as a whole and in each group, and where it stands on one day."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.models.flows import Rates
from jaxepi.models.population.epidemic import Epidemic
from jaxepi.models.population.reproduction import growth_matrices, leading_eigenvalue, next_generation_matrix


class Spread(NamedTuple):
    """A group's R is the infections that one of its cases causes, in any group.

    ``per_case`` is R on each day, and ``growth`` the daily growth rate at which it would settle on one day. Each has a
    value for every group, and then one for the average case, which weighs groups by their infected.
    """

    whole: Float[Array, "*draw day"]
    per_case: Float[Array, "*draw day _"]
    growth: Float[Array, "*draw _"]


def spread_of(epidemic: Epidemic, states: Float[Array, "time compartment group"], day: Any) -> Spread:
    """From the states at the start of each day."""
    groups, disease = states.shape[-1], epidemic.disease

    def on_day(time: Array, today: Rates, state: Array) -> tuple[Array, Array]:
        matrix = next_generation_matrix(epidemic, partial(epidemic.rates_at, time, today, exact=True), state)
        if len(matrix) < groups:
            return jnp.zeros(()), jnp.zeros((groups, 1, 1))
        caused = jnp.einsum("agbh->hab", matrix.reshape(-1, groups, len(matrix) // groups, groups))
        return leading_eigenvalue(matrix), caused

    times = jnp.arange(epidemic.days, dtype=states.dtype)
    whole, caused = jax.vmap(on_day)(times, epidemic.daily_rates, states[:-1])
    today = {name: rate[day] for name, rate in epidemic.daily_rates.items()}
    growth = growth_matrices(epidemic, partial(epidemic.rates_at, times[day], today, exact=True), states[day])

    def leading(matrices: Array, state: Array) -> Array:
        cases = jnp.sum(state[np.array(disease.indices(disease.carriers), int)], axis=0).clip(0) + 1e-30
        average = jnp.tensordot(cases / jnp.sum(cases), matrices, 1)
        return jax.vmap(leading_eigenvalue)(jnp.concatenate([matrices, average[None]]))

    rates = leading(growth, states[day]) if growth.size else jnp.zeros(groups + 1)
    steps = epidemic.stepping and epidemic.stepping.steps_per_day
    rates = steps * jnp.log1p(rates / steps) if steps else rates
    return Spread(whole, jax.vmap(leading)(caused, states[:-1]), rates)
