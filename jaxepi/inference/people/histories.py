"""Gibbs updates of each person's history, given everyone else's (Gholamalian et al.; Touloupou et al. 2020).

Given the others, one person's states are a Markov chain. Its "observations" on a day are their symptoms, their tests,
and the next step of everyone whom they meet. People are visited one at a time, because two who meet, share a contact
or share a pool cannot be redrawn together. Impossible events get a tiny probability, so a chain can leave a bad start.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi.core.contact_arrays import add_at, take
from jaxepi.core.disease import Disease
from jaxepi.core.errors import InputError
from jaxepi.models.flows import Rates, least, lookup
from jaxepi.models.people.arrays import PeopleArrays
from jaxepi.models.people.chains import Parameters, contagions, rates_of, transitions
from jaxepi.models.people.evidence import FLOOR, Evidence, symptom_likelihood
from jaxepi.models.people.neighbourhoods import Neighbourhoods

LEAST_EXPOSURE = 1e-12

Histories = Int[Array, "person day"]


class CoupledData(eqx.Module):
    """The graph-coupled HMM's data. Nothing after ``last_day`` counts, which gives what was known then."""

    disease: Disease = eqx.field(static=True)
    neighbourhoods: Neighbourhoods
    evidence: Evidence
    last_day: Int[ArrayLike, ""]

    @staticmethod
    def of(arrays: PeopleArrays) -> "CoupledData":
        """The whole log, by person."""
        disease, around, evidence = arrays.joint.disease, arrays.around, arrays.evidence
        if around.places is not None:
            raise InputError(
                "Surface tests and cleanings need --method mean-field or diffusion. Gibbs sampling is for people alone."
            )
        neighbourhoods = Neighbourhoods.of(around, evidence, [flow.channel for flow in contagions(disease)])
        return CoupledData(disease, neighbourhoods, evidence, np.array(around.days - 1))


class Tallies(NamedTuple):
    """What everyone's histories imply: flat (person, day) exposures to each contagion, and each test's positives."""

    exposed: tuple[Float[Array, " cell"], ...]
    positives: Float[Array, " test"]


def infectiousness(disease: Disease, rates: Rates, states: Any) -> list[Any]:
    """For each contagion, how infectious people in these compartments are."""
    return [
        sum(lookup(weight, rates) * (states == disease.index(name)) for name, weight in flow.by) * 1.0
        for flow in contagions(disease)
    ]


def tally(data: CoupledData, parameters: Parameters, histories: Histories) -> Tallies:
    """Count everything afresh."""
    days, flat, evidence = histories.shape[1], histories.ravel(), data.evidence

    def add_block(exposed: tuple[Array, ...], columns: Any) -> tuple[tuple[Array, ...], None]:
        person, day, other, *weights = columns
        given = infectiousness(data.disease, rates_of(parameters.rates, other), take(flat, other * days + day))
        parts = zip(exposed, weights, given, strict=True)
        return tuple(add_at(total, person * days + day, w * x) for total, w, x in parts), None

    # In blocks, what is worked out for each row stays in the cache.
    columns = data.neighbourhoods.meetings.columns
    blocks = [jnp.reshape(column, (-1, math.gcd(len(column), 2**15))) for column in columns]
    exposed = jax.lax.scan(add_block, (jnp.zeros(flat.shape),) * len(columns[3:]), blocks)[0]
    member, test, _ = evidence.memberships.columns
    real = jnp.arange(len(member)) < jnp.sum(evidence.memberships.count)
    detectable = jnp.asarray(evidence.detects)[
        take(evidence.kind, test), take(flat, member * days + take(evidence.day, test))
    ]
    return Tallies(exposed, add_at(jnp.zeros(jnp.shape(evidence.day)), test, detectable & real))


def move_probability(
    disease: Disease, rates: Rates, exposed: Sequence[Any], before: Array, after: Array, only: Any = None
) -> Array:
    """The chance of each move; with ``only``, 1 for moves from compartments that are not in it."""
    moves = transitions(disease, rates, [jnp.maximum(x, LEAST_EXPOSURE) for x in exposed])
    chance: Any = jnp.zeros(before.shape) if only is None else 1.0 - sum(before == source for source in only)
    for (source, target), value in moves.items():
        if only is None or source in only:
            chance = jnp.where((before == source) & (after == target), value, chance)
    return chance


def sweep(
    key: Array, data: CoupledData, parameters: Parameters, histories: Histories, single_site: bool = False
) -> tuple[Histories, Float[Array, "person day compartment"]]:
    """Redraw everyone in turn. Also returns each person's conditional probabilities, whose mean is the posterior's."""
    disease, (people, days), evidence = data.disease, histories.shape, data.evidence
    count = len(disease.compartments)

    def redraw(carry: tuple[Array, Tallies], turn: tuple[Array, ...]) -> tuple[tuple[Array, Tallies], Array]:
        (flat, tallies), (person, old, uniform) = carry, turn
        rates = rates_of(parameters.rates, person)
        (tests,), real = data.neighbourhoods.tests.on(person)
        test_day = take(evidence.day, tests)
        detects = take(evidence.detects, take(evidence.kind, tests)) & real[:, None]
        was_detectable = jnp.take_along_axis(detects, take(old, test_day)[:, None].astype(int), axis=1)
        positives = take(tallies.positives, tests)[:, None] - was_detectable + detects
        results = evidence.result_likelihood(parameters, tests[:, None], evidence.dilution(tests[:, None], positives))
        logs = effect_on_neighbours(data, parameters, person, old, flat, tallies)
        logs = add_at(logs, test_day, jnp.where(real[:, None], jnp.log(results + FLOOR), 0))
        seen = jax.lax.dynamic_slice_in_dim(jnp.asarray(evidence.symptoms), person, 1, axis=2)
        likelihood = jnp.exp(logs - jnp.max(logs, axis=1, keepdims=True)) * (
            jnp.hstack(symptom_likelihood(parameters.symptoms, seen)) + FLOOR
        ) + least(1e-150)
        own = [
            jnp.maximum(jax.lax.dynamic_slice_in_dim(x, person * days, days), LEAST_EXPOSURE) for x in tallies.exposed
        ]
        moves = transitions(disease, rates, own)
        matrices = jnp.stack(
            [jnp.stack([moves.get((a, b), 0.0) + 0 * uniform for b in range(count)], -1) for a in range(count)], -2
        )
        matrices = jnp.where(jnp.arange(days)[:, None, None] < data.last_day, matrices, jnp.eye(count)[None])
        first = parameters.initial[:, person]
        new, chances = (
            _site_by_site(uniform, first, matrices, likelihood, old, data.last_day)
            if single_site
            else _whole_history(uniform, first, matrices, likelihood)
        )
        changes = [
            a - b for a, b in zip(infectiousness(disease, rates, new), infectiousness(disease, rates, old), strict=True)
        ]

        def pass_on(exposed: tuple[Array, ...], day: Array, other: Array, weights: list[Array]) -> tuple[Array, ...]:
            added = [w * take(change, day) for w, change in zip(weights, changes, strict=True)]
            return tuple(add_at(x, (y != 0) * (other * days + day), y) for x, y in zip(exposed, added, strict=True))

        is_detectable = jnp.take_along_axis(detects, take(new, test_day)[:, None].astype(int), axis=1)
        tallies = Tallies(
            _over_meetings(data, person, pass_on, tallies.exposed, jnp.any(jnp.array(changes) != 0)),
            add_at(tallies.positives, tests, (1.0 * is_detectable - was_detectable)[:, 0]),
        )
        return (jax.lax.dynamic_update_slice_in_dim(flat, new, person * days, 0), tallies), chances

    # Reading a person's old history from ``flat`` would make XLA copy everyone's before each update.
    turns = (jnp.arange(people, dtype=jnp.int32), histories, jax.random.uniform(key, histories.shape))
    (flat, _), chances = jax.lax.scan(redraw, (histories.ravel(), tally(data, parameters, histories)), turns)
    return flat.reshape(histories.shape), chances


def effect_on_neighbours(
    data: CoupledData, parameters: Parameters, person: Array, old: Array, flat: Array, tallies: Tallies
) -> Float[Array, "day compartment"]:
    """The log probability of the neighbours' next steps, were this person in each compartment, up to a constant."""
    disease = data.disease
    days = len(old)
    rates = rates_of(parameters.rates, person)
    present = infectiousness(disease, rates, old)
    levels = disease.indices(disease.infectious)
    at_risk = {disease.index(flow.source) for flow in contagions(disease)}

    def add(logs: tuple[Array, ...], day: Array, other: Array, weights: list[Array]) -> tuple[Array, ...]:
        cell = other * days + day

        theirs = rates_of(parameters.rates, other)
        before = take(flat, cell)
        after = take(flat, cell + 1)
        # Other exposures cancel for a neighbour who stays as they are. Not fetching theirs saves most cache misses.
        moved = before != after
        without = [
            moved * (take(x, moved * cell) - w * take(now, day))
            for x, w, now in zip(tallies.exposed, weights, present, strict=True)
        ]

        def chance(given: Sequence[Any]) -> Array:
            exposed = [
                jnp.where(x > 1e-11, x, 0) + w * level for x, w, level in zip(without, weights, given, strict=True)
            ]
            return move_probability(disease, theirs, exposed, before, after, at_risk) + FLOOR

        ratios = (
            chance(infectiousness(disease, rates, jnp.array(level))) / chance([0.0] * len(weights)) for level in levels
        )
        return tuple(
            add_at(total, day, jnp.where(day < data.last_day, jnp.log(ratio), 0))
            for total, ratio in zip(logs, ratios, strict=True)
        )

    by_level = dict(zip(levels, _over_meetings(data, person, add, (jnp.zeros(days),) * len(levels)), strict=True))
    return jnp.stack(
        [by_level.get(compartment, jnp.zeros(days)) for compartment in range(len(disease.compartments))], axis=1
    )


def _over_meetings(data: CoupledData, person: Array, step: Any, carry: Any, needed: Any = True) -> Any:
    rows, block = data.neighbourhoods.meetings, data.neighbourhoods.block
    start, count = take(rows.start, person), take(rows.count, person)

    def one_block(index: Array, carry: Any) -> Any:
        _, day, other, *weights = (
            jax.lax.dynamic_slice_in_dim(column, start + index * block, block) for column in rows.columns
        )
        return step(
            carry, day, other, [jnp.where(index * block + jnp.arange(block) < count, weight, 0) for weight in weights]
        )

    return jax.lax.fori_loop(0, needed * (count + block - 1) // block, one_block, carry)


def _pick(uniform: Array, weights: Array) -> Array:
    running = jnp.cumsum(weights, axis=-1)
    return jnp.sum(running[..., :-1] <= uniform[..., None] * running[..., -1:], axis=-1).astype(jnp.int8)


def _whole_history(uniform: Array, first: Array, matrices: Array, likelihood: Array) -> tuple[Array, Array]:
    """Forward filtering and backward sampling, with the smoothed probabilities."""

    def forward(predicted: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
        joint = predicted * day[0]
        filtered = joint / jnp.sum(joint)
        return jnp.sum(filtered[:, None] * day[1], axis=0), filtered

    filtered = jax.lax.scan(forward, first, (likelihood, matrices))[1]
    # Entry (t, b, a) is the chance of a on day t given b on the next. After the last day, every b is alike.
    earlier = (filtered[:, :, None] * matrices.at[-1].set(1)).swapaxes(1, 2)
    earlier /= jnp.sum(earlier, axis=2, keepdims=True) + least(1e-300)

    def backward(later: tuple[Array, Array], day: tuple[Array, Array]) -> Any:
        now = (take(day[1], later[0]), jnp.sum(later[1][:, None] * day[0], axis=0))
        return now, now

    return jax.lax.scan(
        backward, (jnp.int8(0), filtered[-1]), (earlier, _pick(uniform[:, None], earlier)), reverse=True
    )[1]


def _site_by_site(
    uniform: Array, first: Array, matrices: Array, likelihood: Array, old: Array, last_day: Any
) -> tuple[Array, Array]:
    """The paper's update (7), with the person's own next step and their effect on family put back."""
    onward = jnp.take_along_axis(matrices, jnp.roll(old, -1)[:, None, None].astype(int), axis=2)[..., 0]
    onward = jnp.where(jnp.arange(len(old))[:, None] < last_day, onward + FLOOR, 1)

    def one_day(arriving: Array, day: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        weights = arriving * day[1]
        state = _pick(day[0], weights)
        return day[2][state], (state, weights / jnp.sum(weights))

    return jax.lax.scan(one_day, first, (uniform, likelihood * onward, matrices))[1]
