"""The arrays that every population engine takes and returns, and the flows derived from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi.core.disease import Disease
from jaxepi.core.flows import Infection
from jaxepi.core.randomness import Stepping
from jaxepi.models.flows import Rates


class Shocks(eqx.Module):
    """Noise on entries (k, j) of the transmission matrix: ``volatility dW + height dN`` (Han et al., 3.2).

    Attributes:
        entries: Pairs of groups, the infected and the infecting. Each has its own W and N.
        volatility: Per root day; a scalar, or one for each entry.
        jump_rate: Jumps a day; a scalar, or one for each entry.
        jump_height: A distribution, or a fixed height, in days of transmission at a rate of 1.
        jumps_per_day: The most jumps that a day has room for, over all entries.
    """

    entries: tuple[tuple[int, int], ...] = eqx.field(static=True)
    volatility: Any = 0.0
    jump_rate: Any = 0.0
    jump_height: Any = 1.0
    jumps_per_day: int = eqx.field(static=True, default=6)


class Epidemic(eqx.Module):
    """A disease with numbers attached. Time runs in days from 0, and day d covers d <= t < d + 1.

    Attributes:
        disease: The compartments and flows.
        initial: People at t = 0. Their sum over compartments is each group's constant size.
        rates: Each parameter as a scalar, a ``(group,)`` array, or a ``(day, group)`` array that is
            constant within each day. A group axis of length 1 is shared.
        days: How many days to run.
        mixing: Entry (k, j) weighs group j's prevalence in the hazard on group k. ``None`` is the identity.
        forcing: Functions of t that multiply rates, each a ``jax.tree_util.Partial``.
        stepping: Makes time discrete, for the chain binomial and its filters. R0 then follows those steps.
        shocks: Noise on the first infection's transmission, for the jump SDE.
    """

    disease: Disease = eqx.field(static=True)
    initial: Float[ArrayLike, "compartment group"]
    rates: dict[str, Any]
    days: int = eqx.field(static=True)
    mixing: Float[ArrayLike, "group group"] | None = None
    forcing: dict[str, Callable[[Any], Any]] = eqx.field(default_factory=dict)
    stepping: Stepping | None = eqx.field(static=True, default=None)
    shocks: Shocks | None = None

    @property
    def population(self) -> Float[Array, " group"]:
        """Each group's size."""
        return jnp.sum(self.initial, axis=0)

    @property
    def dtype(self) -> Any:
        """The floating-point type in which engines run."""
        return jnp.result_type(float, *jax.tree.leaves((self.initial, self.rates, self.mixing)))

    @property
    def daily_rates(self) -> dict[str, Float[Array, "day _"]]:
        """The rates that change from day to day, to be scanned over."""
        return {name: jnp.asarray(rate) for name, rate in self.rates.items() if jnp.ndim(rate) == 2}

    def rates_at(self, time: ArrayLike, today: Rates) -> Rates:
        """Every rate at a time, given that day's row of ``daily_rates``."""
        rates = {**self.rates, **today}
        return rates | {name: rates[name] * function(time) for name, function in self.forcing.items()}

    @property
    def first_rates(self) -> Rates:
        """Every rate at t = 0."""
        return self.rates_at(0.0, {name: rate[0] for name, rate in self.daily_rates.items()})


class Trajectory(NamedTuple):
    """The course of an epidemic.

    Attributes:
        states: People at t = 0, 1, ..., days.
        flows: People who moved along each of ``Disease.edges`` during each day.
        ok: False if the engine failed, in which case the arrays mean nothing.
    """

    states: Float[Array, "time compartment group"]
    flows: Float[Array, "day edge group"]
    ok: Bool[Array, ""]


def per_person(population: Float[Array, " group"]) -> Float[Array, " group"]:
    """1 / N, with 1 for an empty group, whose compartments are all 0."""
    return 1.0 / jnp.where(population > 0, population, 1.0)


def mix(mixing: Any, prevalence: Float[Array, "*batch group"]) -> Float[Array, "*batch group"]:
    """``sum_j M_kj * prevalence_j`` for each group k."""
    if mixing is None:
        return prevalence
    # On the CPU, matrix times vector is several times quicker than vector times matrix.
    return jnp.dot(mixing, prevalence) if prevalence.ndim == 1 else jnp.dot(prevalence, mixing.T)


def exposure_in(epidemic: Epidemic) -> Callable[[Infection, Any], Any]:
    """The ``exposure`` argument of ``hazards`` for an epidemic's group sizes and mixing."""
    share = per_person(epidemic.population)
    return lambda infection, people: mix(epidemic.mixing if infection.channel == "contact" else None, people * share)
