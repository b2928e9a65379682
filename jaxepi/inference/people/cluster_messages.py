"""Expectation propagation over clusters (Minka 2001): all the meetings within one are a single factor.

Each member brings a Markov chain that holds everything else that is known of them. The members' joint chain is summed
exactly, and each takes away the change that gives their own chain the same daily moves: more hazard of infection, and a
weight on each move. A cluster that meets no one else is therefore exact.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.core.contact_arrays import take
from jaxepi.core.disease import Disease
from jaxepi.core.person_parts import venue_of
from jaxepi.models.flows import Rates, branch_share, lookup
from jaxepi.models.people.chains import Transitions, contagions, own_rate, rates_of, transitions
from jaxepi.models.people.clusters import Clusters

Routes = Sequence[tuple[int, int]]

_LEAST_HAZARD = 1e-12
_MOST_LOG = 30.0


class Tilt(NamedTuple):
    """What clusters tell people: a hazard to add, and the log of a weight on each of the ``routes_of`` the disease."""

    hazard: Float[Array, "day *person"]
    logs: Float[Array, "day route *person"]


class Chains(NamedTuple):
    """People's chains. A move's weight leaves out the chance of infection or escape, which the ``hazard`` gives."""

    initial: Float[Array, "compartment *person"]
    hazard: Float[Array, "day *person"]
    weights: Float[Array, "day route *person"]


def routes_of(disease: Disease, rates: Rates) -> Transitions:
    """Each possible move, in order, with its chance; for the susceptible, given whether they are infected."""
    moves = transitions(disease, rates, [0.0] * len(contagions(disease)))
    susceptible, first = disease.index(disease.susceptible), disease.infections[0]
    moves[susceptible, susceptible] = 1.0
    moves |= {(edge.source, edge.target): branch_share(edge, rates) for edge in disease.edges if edge.flow is first}
    return dict(sorted(moves.items()))


def no_tilt(clusters: Clusters, days: int, routes: int, dtype: Any) -> Tilt:
    """The messages to start from."""
    shape = jnp.shape(clusters.members)
    return Tilt(jnp.zeros((days, *shape), dtype), jnp.zeros((days, routes, *shape), dtype))


def total_tilt(clusters: Sequence[Clusters], messages: Sequence[Tilt], people: int) -> Tilt:
    """The sum of each person's messages."""

    def total(*parts: Array) -> Array:
        sums = jnp.zeros((people, *parts[0].shape[:-2]), parts[0].dtype)
        for own, part in zip(clusters, parts, strict=True):
            sums = sums.at[own.members].add(jnp.moveaxis(part, (-2, -1), (0, 1)), mode="promise_in_bounds")
        return jnp.moveaxis(sums, 0, -1)

    return jax.tree.map(total, *messages)


def new_messages(disease: Disease, rates: Rates, clusters: Clusters, old: Tilt, chains: Chains) -> Tilt:
    """From everyone's chains, which still hold the ``old`` messages."""
    routes = list(routes_of(disease, rates))
    susceptible = disease.index(disease.susceptible)
    infections = [index for index, (source, target) in enumerate(routes) if source == susceptible != target]
    initial, hazard, weights = (part[..., clusters.members] for part in chains)
    hazard = jnp.maximum(hazard - old.hazard, _LEAST_HAZARD)
    weights = weights * jnp.exp(-old.logs)

    def apart(hazard: Array) -> list[Array]:
        escape = jnp.exp(-hazard)
        caught = -jnp.expm1(-hazard)
        own = (1.0 if source != susceptible else escape if target == source else caught for source, target in routes)
        return [weights[:, index] * chance for index, chance in enumerate(own)]

    # Someone whom the cluster infects is marked by one more compartment, from which infection is certain.
    marked = [(len(initial), routes[index][1]) for index in infections]
    given = [*apart(hazard), *(weights[:, index] for index in infections)]
    meet = partial(_meet, disease, [rates_of(rates, people) for people in jnp.asarray(clusters.members)])
    gradients = jax.grad(_total)(given, [*routes, *marked], initial, meet, clusters.weights)
    inside = sum(
        gradient * weights[:, index] for gradient, index in zip(gradients[len(routes) :], infections, strict=True)
    )
    outside = sum(gradients[index] * weights[:, index] for index in infections)
    added = jnp.log1p(inside / (outside + _tiny(hazard) + 1e-18 * inside))
    together = [gradient * weight for gradient, weight in zip(gradients, given, strict=True)]
    for index, extra in zip(infections, together[len(routes) :], strict=True):
        together[index] += extra

    alone = [weight[:, None] for weight in apart(hazard + added)]
    gradients = jax.grad(_total)(alone, routes, initial[:, None], None, None)
    expected = [(gradient * weight)[:, 0] for gradient, weight in zip(gradients, alone, strict=True)]
    return Tilt(added, _log_ratios(routes, together[: len(routes)], expected))


def _total(
    weights: list[Float[Array, "day place *cluster"]],
    routes: Routes,
    initial: Float[Array, "compartment place *cluster"],
    meet: Callable[[Array, Any], Array] | None,
    meetings: Any,
) -> Array:
    """Its gradient in each log weight is the probability of that move. The joint state has an axis for each place."""
    count, places = initial.shape[:2]

    def one_day(joint: Array, today: Any) -> tuple[Array, None]:
        joint = joint if meet is None else meet(joint, today[1])
        for place in range(places):
            # Each place's axis moves from the front to the back, so that the next one's comes first.
            terms = [(target, joint[source] * w[place]) for (source, target), w in zip(routes, today[0], strict=True)]
            joint = jnp.stack([sum(x for end, x in terms if end == target) for target in range(count)], places - 1)
        return joint / jax.lax.stop_gradient(jnp.sum(joint, range(places)) + _tiny(joint)), None

    first = reduce(jnp.multiply, (_along(initial[:, place], place, places) for place in range(places)))
    last = jax.lax.scan(one_day, first, (weights, meetings))[0]
    return jnp.sum(last)


def _meet(disease: Disease, rates: list[Rates], joint: Array, meetings: dict[str, Array]) -> Array:
    """Mark each susceptible member with the chance that another infects them today."""
    places = len(rates)
    susceptible = disease.index(disease.susceptible)
    pair = {ends: index for index, ends in enumerate(itertools.combinations(range(places), 2))}

    def hazards(receiver: int, sender: int) -> Array:
        found: list[Any] = [jnp.zeros(joint.shape[-1], joint.dtype)] * joint.shape[sender]
        for flow in contagions(disease):
            weight = take(meetings[venue_of(flow)], pair[min(receiver, sender), max(receiver, sender)])
            for name, level in flow.by:
                found[disease.index(name)] += weight * own_rate(flow, rates[receiver]) * lookup(level, rates[sender])
        return _along(jnp.stack(found), sender, places)

    for place in range(places):
        escape = reduce(jnp.multiply, (jnp.exp(-hazards(place, other)) for other in range(places) if other != place))
        rows = [jax.lax.index_in_dim(joint, index, place) for index in range(joint.shape[place])]
        rows.append(rows[susceptible] * (1 - escape))
        rows[susceptible] *= escape
        joint = jnp.concatenate(rows, place)
    return joint


def _log_ratios(routes: Routes, wanted: list[Array], expected: list[Array]) -> Array:
    """Of each move's probability given its source. On day 0 the source's own is included."""
    tiny = _tiny(wanted[0])
    least = np.exp(-_MOST_LOG)
    first_day = (jnp.arange(len(wanted[0])) == 0)[:, None, None]

    def by_source(chances: list[Array]) -> dict[int, Any]:
        totals = {start: sum(x for (a, _), x in zip(routes, chances, strict=True) if a == start) for start, _ in routes}
        return {start: jnp.where(first_day, 1, total) for start, total in totals.items()}

    ours = by_source(wanted)
    theirs = by_source(expected)
    logs = []
    for (source, _), new, was in zip(routes, wanted, expected, strict=True):
        ratio = (new / (ours[source] + tiny)) / (was / (theirs[source] + tiny) + tiny)
        # XLA multiplies the two divisors, and for a state that is all but ruled out their product can be 0.
        ratio = jnp.where(new > 0, ratio, 0)
        logs.append(jnp.log(jnp.where((was > tiny) & (ours[source] > tiny), ratio, 1).clip(least, 1 / least)))
    return jnp.stack(logs, axis=1)


def _along(values: Array, place: int, places: int) -> Array:
    return jnp.expand_dims(values, [axis for axis in range(places) if axis != place])


def _tiny(like: Array) -> float:
    return 1e4 * float(jnp.finfo(like.dtype).tiny)
