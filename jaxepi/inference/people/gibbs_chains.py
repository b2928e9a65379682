"""Run Gibbs chains, keeping running sums so that memory does not grow with the draws."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.core.contact_arrays import take
from jaxepi.inference.draws import Progress
from jaxepi.inference.keys import as_key, key_from
from jaxepi.inference.parallel import parallel_map
from jaxepi.inference.people import gibbs
from jaxepi.inference.people.histories import LEAST_EXPOSURE, CoupledData, infectiousness, tally
from jaxepi.models.density import LogDensity, parameters_at
from jaxepi.models.flows import lookup, members
from jaxepi.models.people.chains import contagions, rates_of

CHUNK = 10


class Averages(NamedTuple):
    """Means over sweeps.

    Attributes:
        squares: Of each person's chance of being infected on the last day.
        by_meeting: The chance that the person of each row of the neighbourhoods was infected in that meeting.
        from_outside: Each person's expected infections from outside.
    """

    probabilities: Float[Array, "person day compartment"]
    squares: Float[Array, " person"]
    by_meeting: Float[Array, " row"]
    from_outside: Float[Array, " person"]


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
    """Run each chain on from its state, in whole chunks. On a CPU, threads serve better than ``vmap``."""

    def run(chain: int) -> Any:
        arguments = jax.device_put((prior, data))
        state = states[chain]
        total = None
        kept = []
        warm, chunks = -(-warmup // CHUNK), -(-draws // CHUNK)
        for chunk in range(warm + chunks):
            key = key_from(*seed, chain, chunk)
            tuning = np.float64((chunk < warm) / (1 + chunk) ** 0.5)
            state, averages, record = _run_chunk(key, state, *arguments, tuning, ordered, single_site)
            if chunk >= warm:
                total = (
                    jax.tree.map(np.array, averages)
                    if total is None
                    else jax.tree.map(lambda x, y: np.add(x, y, out=x), total, averages)
                )
                kept.append(jax.device_get(record))
            progress(CHUNK)
        return (
            jax.device_get(state),
            jax.tree.map(lambda x: x / chunks, total),
            jax.tree.map(lambda *x: np.concatenate(x), *kept),
        )

    ends, averages, records = zip(*parallel_map(run, range(len(states))), strict=True)
    return Run(list(ends), list(averages), jax.tree.map(lambda *chains: np.stack(chains), *records))


@partial(jax.jit, static_argnums=(5, 6))
def _run_chunk(
    key: Array,
    state: gibbs.GibbsState,
    prior: LogDensity,
    data: CoupledData,
    tuning: Array,
    ordered: tuple[str, ...],
    single_site: bool,
) -> Any:
    infected = members(data.disease, data.disease.infected)

    def iterate(carry: Any, key: Array) -> tuple[Any, dict[str, Array]]:
        state, total, squares = carry
        state, info = gibbs.step(
            key, state, prior=prior, data=data, ordered=ordered, single_site=single_site, tuning=tuning
        )
        ill = jnp.sum(take(infected, state.histories), axis=0) * (jnp.arange(state.histories.shape[1]) <= data.last_day)
        today = jnp.sum(info.probabilities[:, data.last_day] * infected[None], axis=1)
        record = {"position": state.position, "infected_today": ill[data.last_day], "infected_days": jnp.sum(ill)}
        return (state, total + info.probabilities / CHUNK, squares + today**2 / CHUNK), record

    start = (state, jnp.zeros((*state.histories.shape, len(infected))), jnp.zeros(len(state.histories)))
    (state, total, squares), record = jax.lax.scan(iterate, start, jax.random.split(as_key(key), CHUNK))
    return state, Averages(total, squares, *_sources(prior, data, state)), record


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
    total = sum(rate * jnp.maximum(exposure.get(flow, 1.0), LEAST_EXPOSURE) for flow, rate in rates.items()) + 1e-300
    person, day, other, *weights = data.neighbourhoods.meetings.columns
    given = infectiousness(disease, rates_of(parameters.rates, other), take(before, other * days + day))
    shares = (
        take(rates[flow] / total, person * days + day) * w * x
        for flow, w, x in zip(exposure, weights, given, strict=True)
    )
    outside: Any = sum((rate for flow, rate in rates.items() if flow not in exposure), 0 * total) / total
    return sum(shares, jnp.zeros(len(person))).astype(jnp.float32), jnp.sum(outside.reshape(paths.shape), axis=1)
