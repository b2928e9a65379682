"""The two random engines behind one face, and simulation with either."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxepi.models.flows import Rates, Tally
from jaxepi.models.population import chain_binomial, jump_sde
from jaxepi.models.population.epidemic import Epidemic, Trajectory
from jaxepi.models.population.ode import run_days

if TYPE_CHECKING:
    import diffrax


class RandomDays(NamedTuple):
    """An epidemic as a jump SDE with this many steps a day if it has shocks, and else as a chain binomial."""

    epidemic: Epidemic
    sde_steps: int

    def start(self, key: Array, state: Array) -> tuple[Array, Array]:
        """A (compartment, ..., group) state as the engine needs it, and the score of any rounding."""
        if self.epidemic.shocks is not None:
            return state, jnp.zeros(state.shape[1:-1], state.dtype)
        return chain_binomial.whole_people(key, self.epidemic, state)

    def draw_noise(self, key: Array, batch: tuple[int, ...] = ()) -> Any:
        """A day's random numbers. ``batch`` is the third axis of every array."""
        if self.epidemic.shocks is not None:
            return jump_sde.draw_noise(key, self.epidemic, self.sde_steps, batch)
        return chain_binomial.draw_noise(key, self.epidemic, batch)

    def advance(self, start: Array, tally: Tally, today: Rates, noise: Any) -> tuple[Tally, Bool[Array, ""], Array]:
        """One day of one path, whether it succeeded, and the score of its draws."""
        engine: Any = chain_binomial.advance if self.epidemic.shocks is None else jump_sde.advance_with_score
        return engine(self.epidemic, start, tally, today, noise)


def simulate_chain_binomial(key: Array, epidemic: Epidemic) -> Trajectory:
    """One path of whole people, by ``epidemic.stepping``. ``ok`` is false if probabilities pass 1.

    In each step, ``Binomial(people, 1 - exp(-hazard * dt))`` leave a compartment.

    >>> people, rates = jnp.array([[990.0], [10], [0]]), {"beta": 0.5, "gamma": 0.2}
    >>> epidemic = je.kernels.Epidemic(je.catalogue.sir(), people, rates, days=100)
    >>> int(je.kernels.simulate_chain_binomial(jax.random.key(0), epidemic).states[-1].sum())
    1000
    """
    epidemic = jax.lax.stop_gradient(epidemic)
    start_key, key = jax.random.split(key)
    initial = chain_binomial.whole_people(start_key, epidemic, jnp.asarray(epidemic.initial, epidemic.dtype))[0]
    return _path(key, epidemic, partial(chain_binomial.draw_noise, epidemic=epidemic), chain_binomial.advance, initial)


def simulate_jump_sde(
    key: Array, epidemic: Epidemic, steps_per_day: int = 4, *, brownian: "diffrax.AbstractPath | None" = None
) -> Trajectory:
    """One path with ``transmission = beta dt + volatility dW + height dN``, by ``epidemic.shocks`` (Han, 3.3).

    Gradients are pathwise. They hold the number of jumps fixed, so they do not give the gradient of an
    expectation in the jump rate. ``brownian``, such as a ``diffrax.VirtualBrownianTree`` with one value for
    each entry, keeps one Wiener path across step sizes. ``ok`` is false if a day had too many jumps, or
    the steps were too long for the rates.

    >>> people, rates = jnp.array([[990.0], [10], [0]]), {"beta": 0.5, "gamma": 0.2}
    >>> shocks = je.kernels.Shocks(((0, 0),), volatility=0.05, jump_rate=0.1)
    >>> epidemic = je.kernels.Epidemic(je.catalogue.sir(), people, rates, days=100, shocks=shocks)
    >>> je.kernels.simulate_jump_sde(jax.random.key(0), epidemic).flows.shape
    (100, 2, 1)
    """
    draw = partial(jump_sde.draw_noise, epidemic=epidemic, steps=steps_per_day)
    return _path(key, epidemic, draw, partial(jump_sde.advance, brownian=brownian), None)


def _path(key: Array, epidemic: Epidemic, draw: Any, advance: Any, initial: Array | None) -> Trajectory:
    def one_day(start: Array, tally: Tally, today: Rates) -> tuple[Tally, Bool[Array, ""]]:
        return advance(epidemic, start, tally, today, draw(jax.random.fold_in(key, start.astype(jnp.uint32))))[:2]

    states, flows, ok = run_days(epidemic, one_day, initial)
    return Trajectory(states, flows, ok & jnp.all(states >= 0))
