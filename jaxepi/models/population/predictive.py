"""What a model implies at given values of its unknowns. Each jitted function takes a batch of draws."""

import contextlib
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.compilation.programs import program
from jaxepi.models.density import LogDensity, Values, setting_at
from jaxepi.models.population.epidemic import Epidemic
from jaxepi.models.population.joint import JointModel, Setting
from jaxepi.models.population.ode import solve_on_grid, solve_on_refined_grid
from jaxepi.models.population.padding import parts_in
from jaxepi.models.population.reproduction import effective_reproduction_number
from jaxepi.models.population.spread import r_per_case, spread_of, susceptible_shares
from jaxepi.models.walks import DEPLETION, LAST_R, Walk

FINER = 16


class StreamPrediction(NamedTuple):
    """A stream's expected counts, their overdispersion, and the log probability of those observed.

    ``constants`` are as in ``Reporting``.
    """

    expected: Float[Array, "*draw row series"]
    overdispersion: Float[Array, "*draw _ _"]
    log_likelihood: Float[Array, "*draw row series"]
    constants: dict[str, Float[Array, "..."]]


class Prediction(NamedTuple):
    """Every stream's prediction; ``ok`` is false for draws that could not be solved.

    ``bounded`` is the share of days on which derived testing rates hit a bound, and ``final`` is where a
    filter ended, for forecasts to go on from. ``for_walks`` is what ``for_reverting_walks`` gives.
    """

    streams: tuple[StreamPrediction, ...]
    ok: Bool[Array, "*draw"]
    bounded: Float[Array, "*draw"]
    final: Float[Array, "*draw slot group"] | None = None
    for_walks: Values | None = None


def bounded_share(model: JointModel, setting: Setting, states: Float[Array, "day compartment group"]) -> Array:
    """The share of days on which any stream's testing rates had to be held within [0, 1]."""
    hit = jnp.zeros(len(states), bool)
    for stream, reporting in zip(model.streams, setting.reporting, strict=True):
        hit |= jax.vmap(partial(stream.sensing, reporting))(reporting.daily, states).bounded
    return jnp.mean(hit)


def for_reverting_walks(
    model: JointModel, epidemic: Epidemic, states: Float[Array, "time compartment group"]
) -> Values:
    """What the walks that revert toward an R read: where the counts end, that R; beyond them, the depletion."""
    found, last_day = {}, (model.days if model.real_days is None else model.real_days) - 1
    for walk in (walk for walk in parts_in(model, Walk) if walk.toward_r is not None):
        if model.days == walk.fitted_days:
            found[walk.name + LAST_R] = r_per_case(epidemic, last_day, states[-1])
        elif walk.lengths(model.days)[walk.name + DEPLETION]:
            found[walk.name + DEPLETION] = walk.depletion(susceptible_shares(model.disease, states))
    return found


@program()
def predict(model: JointModel, values: Values) -> Prediction:
    """Expected counts, each draw solved on a grid fine enough for its own rates."""

    def one(values: Values) -> Prediction:
        setting = setting_at(model, values)
        trajectory = solve_on_refined_grid(setting.epidemic, setting.valid)
        streams = []
        for stream, reporting in zip(model.streams, setting.reporting, strict=True):
            expectation = stream.expected(trajectory, reporting)
            cells = stream.noise(expectation, reporting.constants).log_prob(stream.periods.counts)
            streams.append(StreamPrediction(*expectation, cells, reporting.constants))
        states = trajectory.states[1:]
        ok = setting.holds(states) & trajectory.ok
        for_walks = for_reverting_walks(model, setting.epidemic, trajectory.states)
        return Prediction(tuple(streams), ok, bounded_share(model, setting, states), for_walks=for_walks)

    return jax.lax.map(one, values)


def read_off(epidemic: Epidemic, states: Float[Array, "time compartment group"], quantity: str, day: Any = 0) -> Any:
    """The ``"states"`` themselves, or at the start of each day the ``"reproduction_number"`` or ``"parameter NAME"``.

    ``"spread"`` gives a ``Spread``, as it stands on ``day``.
    """
    if quantity == "reproduction_number":
        return effective_reproduction_number(epidemic, states)
    if quantity == "spread":
        return spread_of(epidemic, states, day)
    if not quantity.startswith("parameter "):
        return states

    def on_day(day: Array, today: Values, state: Array) -> Array:
        return epidemic.rates_at(day, today, tuple(state))[quantity.split()[1]] * jnp.ones_like(state[0])

    return jax.vmap(on_day)(jnp.arange(epidemic.days, dtype=states.dtype), epidemic.daily_rates, states[:-1])


@program(2)
def latent_paths(model: JointModel, values: Values, quantity: str, day: Any) -> Array:
    """A ``quantity`` that ``read_off`` gives, for each draw."""

    def one(values: Values) -> Array:
        epidemic = setting_at(model, values).epidemic
        return read_off(epidemic, solve_on_refined_grid(epidemic).states, quantity, day)

    return jax.lax.map(one, values)


@program(quick=True)
def grid_error(density: LogDensity, position: Float[Array, " unknown"]) -> Float[Array, ""]:
    """How far the fitting grid is from one that is 16 times as fine, in units of the counts' noise.

    It is ``sqrt(sum (grid - fine)**2 / variance)`` over all observed counts. To first order, no
    posterior mean is off by more than this many of its standard deviations.
    """
    model = density.model
    setting = setting_at(model, density.constrain(position))

    def solved(steps: Array) -> tuple[Any, Array]:
        trajectory = solve_on_grid(setting.epidemic, steps)
        return model.expected(setting, trajectory), trajectory.ok

    both, ok = jax.lax.map(solved, model.steps_per_day * jnp.array([1, FINER]))
    means = (jax.tree.map(itemgetter(index), both) for index in (0, 1))
    total = jnp.zeros(())
    for stream, reporting, coarse, fine in zip(model.streams, setting.reporting, *means, strict=True):
        variance = stream.chance_variance(fine.mean + 1e-12) + jnp.maximum(fine.overdispersion, 0) * fine.mean**2
        variance = jnp.maximum(variance, jnp.finfo(variance.dtype).tiny)
        if stream.own_noise is not None:
            with contextlib.suppress(NotImplementedError):
                own = stream.noise(fine, reporting.constants).variance
                variance = jnp.where(jnp.isfinite(own), own + 1e-30, variance)
        total += jnp.sum(jnp.where(stream.periods.observed, (coarse.mean - fine.mean) ** 2 / variance, 0.0))
    return jnp.where(ok[1] & jnp.isfinite(total), jnp.sqrt(total), jnp.inf)
