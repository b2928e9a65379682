"""Everyone's probabilities by message passing: the mean-field model, with evidence carried back in time.

A forward pass multiplies each person's chances of escaping their contacts, and takes in the day's evidence. A backward
pass tells each person how well their being infectious would explain what later happened to those they met. Each message
leaves out what came the other way. This is belief propagation, and is exact if the meetings and pools form no loop.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.core.contact_arrays import Surroundings, add_at, take
from jaxepi.core.disease import Disease
from jaxepi.core.flows import Infection
from jaxepi.models.flows import lookup
from jaxepi.models.people.chains import (
    Parameters,
    backward_step,
    contagions,
    forward_step,
    over_compartments,
    rates_of,
    transitions,
    with_places,
)
from jaxepi.models.people.evidence import FLOOR, Evidence, weigh

_MESSAGE = jnp.float32
"""Messages are most of the memory, and as factors they need no more precision than this."""

ByDay = Float[Array, "day compartment person"]


class Beliefs(NamedTuple):
    """Everyone's chance of each compartment. Mean field and diffusion make these.

    Attributes:
        probabilities: By day, compartment and person, given all the evidence that the method used.
        predicted: The same before each day's evidence, from the past alone.
        tomorrow: ``predicted`` for the day after the last.
        log_likelihood: Of the evidence, from one forward pass that takes people as independent.
        impossible: By day and person, whose evidence could not have happened.
    """

    probabilities: ByDay
    predicted: ByDay
    tomorrow: Float[Array, "compartment person"]
    log_likelihood: Float[Array, ""]
    impossible: Bool[Array, "day person"]


class _Memory(NamedTuple):
    """What a forward pass leaves for the way back. ``filtered`` is ``belief`` without one's own future."""

    belief: ByDay
    filtered: ByDay
    seen: ByDay
    hazards: list[Float[Array, "day person"]]


class _Backward(NamedTuple):
    """By day: the likelihood of one's own future and of one's contacts', and the messages along each meeting.

    A meeting has, in each direction, a factor on each of the sender's infectious stages, and last the factor on the
    receiver's being at risk had they not met.
    """

    own: Any
    contacts: Any
    messages: Any


def filter_people(disease: Disease, parameters: Parameters, around: Surroundings, evidence: Evidence) -> Beliefs:
    """One forward pass: each day given the evidence so far. It is differentiable."""
    return _forward(disease, parameters, around, evidence, None)[0]


@partial(jax.jit, static_argnums=(0, 4))
def smooth_people(
    disease: Disease, parameters: Parameters, around: Surroundings, evidence: Evidence, passes: int = 1
) -> tuple[Beliefs, Array]:
    """After the first forward pass, go back and forward up to ``passes`` times.

    Also returns how far the last pass moved any probability. A single pass is not expected to settle, and gives 0.
    """
    first, memory = _forward(disease, parameters, around, evidence, None)
    ones = jnp.ones((), first.predicted.dtype)

    def again(carry: Any) -> Any:
        done, _, memory, back, _ = carry
        # Repeated meetings make loops, around which undamped messages can oscillate.
        back = _backward(disease, parameters, around, memory, back.messages, jnp.where(done == 0, 1.0, 0.6))
        beliefs, new = _forward(disease, parameters, around, evidence, back)
        return done + 1, jnp.max(jnp.abs(new.belief - memory.belief)), new, back, beliefs

    if passes == 1:
        back = _backward(disease, parameters, around, memory._replace(filtered=memory.belief), None, ones)
        beliefs, change = _forward(disease, parameters, around, evidence, back)[0], 0 * ones
    else:
        silent = [
            [[jnp.ones((around.days, around.meetings[flow.channel].width), _MESSAGE)] * (len(flow.by) + 1)] * 2
            for flow in contagions(disease)
        ]
        start = (0, ones, memory, _Backward(jnp.ones_like(memory.belief), jnp.ones_like(memory.belief), silent), first)
        _, change, _, _, beliefs = jax.lax.while_loop(lambda at: (at[0] < passes) & (at[1] > 1e-4), again, start)
    return beliefs._replace(log_likelihood=first.log_likelihood, impossible=first.impossible), change


def _transmissions(disease: Disease, parameters: Parameters, around: Surroundings, day: Array) -> Any:
    """For each contagion and direction: senders, receivers, and by stage the chance that the meeting transmits."""
    arcs: list[Any] = []
    for flow in contagions(disease):
        first, second, weight = around.pairs(flow.channel, day)
        arcs.append([])
        for sender, receiver in ((first, second), (second, first)):
            hazard = weight.astype(parameters.initial.dtype) * lookup(flow.rate, rates_of(parameters.rates, receiver))
            # In float64, expm1 adds nothing that matters here and takes three times as long.
            chances = [1 - jnp.exp(-hazard * lookup(level, rates_of(parameters.rates, sender))) for _, level in flow.by]
            arcs[-1].append((sender, receiver, chances))
    return arcs


def _moves(disease: Disease, parameters: Parameters, around: Surroundings, day: Array, hazards: Any) -> Any:
    exposed = [
        hazard / jnp.maximum(lookup(flow.rate, parameters.rates), FLOOR)
        for flow, hazard in zip(contagions(disease), hazards, strict=True)
    ]
    return with_places(disease, parameters.rates, around, day, transitions(disease, parameters.rates, exposed))


def _forward(
    disease: Disease, parameters: Parameters, around: Surroundings, evidence: Evidence, back: _Backward | None
) -> tuple[Beliefs, _Memory]:
    def one_day(predicted: Array, today: tuple[Array, Any]) -> tuple[Array, Any]:
        day, later = today
        told = predicted if later is None else predicted * later.contacts
        informed = told if later is None else _normalised(told * later.own)
        seen, log_likelihood, impossible = weigh(evidence, parameters, day, tuple(informed))
        belief, hazards = _normalised(informed * seen), []
        meetings = _transmissions(disease, parameters, around, day)
        for index, (flow, arcs) in enumerate(zip(contagions(disease), meetings, strict=True)):
            risks = _risks(disease, flow, belief, arcs, later and later.messages[index])
            hazards.append(_hazard(jnp.zeros_like(belief[0]), risks, [receiver for _, receiver, _ in arcs]))
        filtered = _normalised(told * seen, _reduced)
        following = jnp.stack(forward_step(_moves(disease, parameters, around, day, hazards), tuple(filtered)))
        return following, (predicted, log_likelihood, impossible, _Memory(belief, filtered, seen, hazards))

    tomorrow, days = jax.lax.scan(one_day, parameters.initial, (jnp.arange(around.days), back))
    predicted, log_likelihoods, impossible, memory = days
    return Beliefs(memory.belief, predicted, tomorrow, jnp.sum(log_likelihoods), impossible), memory


def _backward(
    disease: Disease, parameters: Parameters, around: Surroundings, memory: _Memory, old: Any, step: Array
) -> _Backward:
    """New messages, a ``step`` of the way from the ``old`` ones, which the last forward pass used."""

    def one_day(future: Array, today: Any) -> tuple[Array, _Backward]:
        day, (earlier, filtered, seen, hazards), previous = today

        def likelihood(hazards: Any) -> tuple[Array, Array]:
            own = jnp.stack(backward_step(_moves(disease, parameters, around, day, hazards), tuple(future)))
            return jnp.sum(jnp.log(over_compartments(filtered * own) + FLOOR)), own

        # The likelihood is linear in the chance of escape, so its slope gives the effect of any one meeting.
        slopes, own = jax.grad(likelihood, has_aux=True)(hazards)
        logs = [jnp.zeros_like(row) for row in own]
        messages: list[Any] = []
        belief = _normalised(filtered * own)
        meetings = _transmissions(disease, parameters, around, day)
        for index, (flow, arcs) in enumerate(zip(contagions(disease), meetings, strict=True)):
            before = previous and previous[index]
            # Working the risks out again is quicker than keeping them.
            risks = _risks(disease, flow, earlier, arcs, before)
            messages.append([])
            for direction, ((sender, receiver, chances), risk) in enumerate(zip(arcs, risks, strict=True)):
                pull = take(slopes[index], receiver) / (1 - risk)
                at_risk = take(belief[disease.index(flow.source)], receiver)
                relief = jnp.clip(1 - pull * risk / (at_risk + FLOOR), 1e-6, 1e6)
                total = 1 - at_risk + at_risk * relief + FLOOR
                if before:
                    total = _apart(disease, flow, belief, receiver, (before[1 - direction], relief))[1]
                ratios = [*(jnp.clip(1 + pull * chance / total, 1e-6, 1e6) for chance in chances), relief]
                if before:
                    ratios = [step * new + (1 - step) * was for new, was in zip(ratios, before[direction], strict=True)]
                messages[-1].append([ratio.astype(_MESSAGE) for ratio in ratios])
                for stage, message in zip(disease.indices(dict(flow.by)), messages[-1][-1], strict=False):
                    logs[stage] = add_at(logs[stage], sender, jnp.log(message))
        stacked = jnp.stack(logs)
        contacts = jnp.exp(stacked - reduce(jnp.maximum, logs)[None]) + FLOOR
        return _normalised(own * contacts * seen, _reduced), _Backward(_normalised(own), contacts, messages)

    return jax.lax.scan(
        one_day, jnp.ones_like(parameters.initial), (jnp.arange(around.days), memory, old), reverse=True
    )[1]


def _risks(disease: Disease, flow: Infection, belief: Array, arcs: Any, messages: Any) -> list[Array]:
    """In each direction, the chance that a meeting transmits, without what came back along it."""
    risks = []
    for direction, (sender, _, chances) in enumerate(arcs):
        heard = messages and (messages[direction], messages[1 - direction][-1])
        ill, total = _apart(disease, flow, belief, sender, heard)
        risk = sum(p * chance for p, chance in zip(ill, chances, strict=True)) / total
        risks.append(jnp.minimum(risk, 1 - 4 * jnp.finfo(belief.dtype).eps))
    return risks


@jax.custom_jvp
def _hazard(zeros: Array, risks: list[Array], receivers: list[Array]) -> Array:
    """The sum of ``-log(1 - risk)`` over each person's meetings, with one logarithm for each person."""
    escape = jnp.ones_like(zeros)
    for risk, receiver in zip(risks, receivers, strict=True):
        escape = escape.at[receiver].multiply(1 - risk, mode="promise_in_bounds", wrap_negative_indices=False)
    return -jnp.log(jnp.maximum(escape, jnp.finfo(escape.dtype).tiny))


@_hazard.defjvp
def _hazard_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope, risks, receivers = primals
    for risk, tangent, receiver in zip(risks, tangents[1], receivers, strict=True):
        slope = add_at(slope, receiver, tangent / (1 - risk))
    return _hazard(*primals), slope


def _apart(disease: Disease, flow: Infection, belief: Array, people: Array, messages: Any) -> tuple[list[Array], Any]:
    """People's weights on the infectious stages, and their total weight, with one meeting's messages divided out."""
    ill = [take(belief[stage], people) for stage in disease.indices(dict(flow.by))]
    if messages is None:
        return ill, 1.0
    at_risk = take(belief[disease.index(flow.source)], people)
    apart = [chance / message for chance, message in zip(ill, messages[0], strict=False)]
    return apart, jnp.maximum(1 - sum(ill) - at_risk, 0) + at_risk * messages[1] + sum(apart) + FLOOR


def _normalised(weights: Array, total: Callable[[Array], Array] = over_compartments) -> Array:
    weights = weights + 10 * jnp.finfo(weights.dtype).tiny
    return weights / total(weights)[None]


def _reduced(weights: Array) -> Array:
    """The slower sum, once in each loop. With no reduction in it, XLA runs the whole loop on one core."""
    return jnp.sum(weights, axis=0)
