"""Run Gibbs chains, keeping running sums so that memory does not grow with the draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.core.contact_arrays import take
from jaxepi.core.keys import as_key, key_from
from jaxepi.inference.chains import Chunk, Progress
from jaxepi.inference.people import gibbs
from jaxepi.inference.people.histories import LEAST_EXPOSURE, CoupledData, infectiousness, tally
from jaxepi.models.density import LogDensity, parameters_at
from jaxepi.models.flows import least, lookup, members
from jaxepi.models.people.chains import contagions, rates_of

CHUNK = 10
MOST_RECORDED_TESTS = 1024
"""Up to this many, each draw keeps every test's chance of being positive, for ArviZ."""


class Averages(NamedTuple):
    """Means over sweeps.

    Attributes:
        squares: Of each person's chance of being infected on the last day.
        by_meeting: The chance that the person of each row of the neighbourhoods was infected in that meeting.
        from_outside: Each person's expected infections from outside.
    """

    probabilities: Float[ArrayLike, "person day compartment"]
    squares: Float[ArrayLike, " person"]
    by_meeting: Float[ArrayLike, " row"]
    from_outside: Float[ArrayLike, " person"]


class Run(NamedTuple):
    """Each chain's last state and averages, and by (chain, draw) its positions and numbers infected."""

    states: list[gibbs.GibbsState]
    averages: list[Averages]
    draws: dict[str, np.ndarray]


def run_chains(
    prior: LogDensity,
    data: CoupledData,
    states: list[gibbs.GibbsState],
    *,
    warmup: int,
    draws: int,
    ordered: tuple[str, ...],
    single_site: bool,
    seed: tuple[int, ...],
    progress: Progress,
) -> Run:
    """Run each chain on from its state, in whole chunks."""
    warm, kept = -(-warmup // CHUNK), -(-draws // CHUNK)
    people, days = np.shape(states[0].histories)
    nothing = Averages(
        np.zeros((people, days, len(data.disease.compartments))),
        np.zeros(people),
        np.zeros(len(data.neighbourhoods.meetings.columns[0]), np.float32),
        np.zeros(people),
    )

    def given(chain: int, chunk: int) -> tuple[np.ndarray, np.ndarray]:
        return key_from(*seed, chain, chunk), np.array((chunk < warm) / (1 + chunk) ** 0.5)

    ends, record = Chunk(_run_chunk, (prior, data), (ordered, single_site)).run(
        [(state, nothing) for state in states], given, [CHUNK] * (warm + kept), progress
    )
    averages = [jax.tree.map(lambda total: total / kept, totals) for _, totals in ends]
    return Run([state for state, _ in ends], averages, {name: x[:, warm * CHUNK :] for name, x in record.items()})


def _run_chunk(
    given: tuple[Array, Array],
    carry: tuple[gibbs.GibbsState, Averages],
    prior: LogDensity,
    data: CoupledData,
    ordered: tuple[str, ...],
    single_site: bool,
) -> Any:
    """``CHUNK`` sweeps. Their averages are added to the carry's, unless ``tuning`` says that this is warm-up."""
    (key, tuning), (state, totals) = given, carry
    infected = members(data.disease, data.disease.infected)

    def iterate(carry: Any, key: Array) -> tuple[Any, dict[str, Array]]:
        state, total, squares = carry
        state, info = gibbs.step(
            key, state, prior=prior, data=data, ordered=ordered, single_site=single_site, tuning=tuning
        )
        ill = jnp.sum(take(infected, state.histories), axis=0) * (jnp.arange(state.histories.shape[1]) <= data.last_day)
        today = jnp.sum(info.probabilities[:, data.last_day] * infected[None], axis=1)
        record = {"position": state.position, "infected_today": ill[data.last_day], "infected_days": jnp.sum(ill)}
        if jnp.size(data.evidence.day) <= MOST_RECORDED_TESTS:
            states = jax.nn.one_hot(state.histories.T, len(infected), axis=1)
            chances = data.evidence.chance_of_positive(parameters_at(prior, state.position), states)
            record["chance_of_positive"] = chances.astype(jnp.float32)
        return (state, total + info.probabilities / CHUNK, squares + today**2 / CHUNK), record

    start = (state, jnp.zeros((*state.histories.shape, len(infected))), jnp.zeros(len(state.histories)))
    (state, total, squares), record = jax.lax.scan(iterate, start, jax.random.split(as_key(key), CHUNK))
    averages = Averages(total, squares, *_sources(prior, data, state))
    return (state, jax.tree.map(lambda old, new: jnp.where(tuning > 0, old, old + new), totals, averages)), record


def _sources(prior: LogDensity, data: CoupledData, state: gibbs.GibbsState) -> tuple[Array, Array]:
    """Each infection in one draw, shared among its possible sources in proportion to their hazards."""
    disease = data.disease
    parameters = parameters_at(prior, state.position)
    paths = state.histories
    days = paths.shape[1]
    everyone = rates_of(parameters.rates, jnp.repeat(jnp.arange(len(paths)), paths.shape[1]))
    before = paths.ravel()
    after = jnp.concatenate([paths[:, 1:], paths[:, -1:]], axis=1).ravel()
    exposure: dict[Any, Any] = dict(zip(contagions(disease), tally(data, parameters, paths).exposed, strict=True))
    rates = {
        flow: lookup(flow.rate, everyone)
        * (before == disease.index(flow.source))
        * take(members(disease, list(dict(flow.branches))), after)
        for flow in disease.infections
    }
    total = sum(rate * jnp.maximum(exposure.get(flow, 1.0), LEAST_EXPOSURE) for flow, rate in rates.items()) + least(
        1e-300
    )
    person, day, other, *weights = data.neighbourhoods.meetings.columns
    given = infectiousness(disease, rates_of(parameters.rates, other), take(before, other * days + day))
    shares = (
        take(rates[flow] / total, person * days + day) * w * x
        for flow, w, x in zip(exposure, weights, given, strict=True)
    )
    outside: Any = sum((rate for flow, rate in rates.items() if flow not in exposure), 0 * total) / total
    return sum(shares, jnp.zeros(len(person))).astype(jnp.float32), jnp.sum(outside.reshape(paths.shape), axis=1)
