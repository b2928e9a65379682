"""Everyone's probabilities by message passing: the mean-field model, with evidence carried back in time.

A forward pass multiplies each person's chances of escaping their contacts, and takes in the day's evidence. A backward
pass tells each person how well their being infectious would explain what later happened to those they met. Each message
leaves out what came the other way. This is belief propagation, and is exact if the meetings and pools form no loop.
"""

from functools import partial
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
    rates_of,
    transitions,
    with_places,
)
from jaxepi.models.people.evidence import FLOOR, Evidence, weigh

ByDay = Float[Array, "day compartment person"]


class Beliefs(NamedTuple):
    """The result of a forward pass.

    Attributes:
        probabilities: Given all that the pass knew.
        predicted: Before the day's evidence, from the past alone.
        tomorrow: ``predicted`` for the day after the last.
        log_likelihood: Of the evidence, taking people as independent. It holds for the first pass only.
        impossible: Whose evidence could not have happened.
    """

    probabilities: ByDay
    predicted: ByDay
    tomorrow: Float[Array, "compartment person"]
    log_likelihood: Float[Array, ""]
    impossible: Bool[Array, "day person"]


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
    """After the first forward pass, go back and forward up to ``passes`` times. Also returns the last pass's change."""
    first, memory = _forward(disease, parameters, around, evidence, None)

    def again(carry: Any) -> Any:
        done, _, beliefs, memory, back = carry
        # Repeated meetings make loops, around which undamped messages can oscillate.
        back = _backward(disease, parameters, around, memory, back, jnp.where(done == 0, 1.0, 0.6))
        new, memory = _forward(disease, parameters, around, evidence, back)
        return done + 1, jnp.max(jnp.abs(new.probabilities - beliefs.probabilities)), new, memory, back

    silent = [
        [
            [
                jnp.ones((around.days, around.meetings[flow.channel].width), first.predicted.dtype)
                for _ in range(len(flow.by) + 1)
            ]
        ]
        * 2
        for flow in contagions(disease)
    ]
    start = (
        0,
        jnp.ones((), first.predicted.dtype),
        first,
        memory,
        _Backward(jnp.ones_like(first.predicted), jnp.ones_like(first.predicted), silent),
    )
    # Outside a loop, XLA drops what only a further pass would need.
    _, change, beliefs, _, _ = (
        again(start)
        if passes == 1
        else jax.lax.while_loop(lambda carry: (carry[0] < passes) & (carry[1] > 1e-4), again, start)
    )
    return beliefs._replace(log_likelihood=first.log_likelihood, impossible=first.impossible), change


def _transmissions(disease: Disease, parameters: Parameters, around: Surroundings, day: Array) -> Any:
    """For each contagion and direction: senders, receivers, and by stage the chance that the meeting transmits."""
    arcs: list[Any] = []
    for flow in contagions(disease):
        first, second, weight = around.pairs(flow.channel, day)
        arcs.append([])
        for sender, receiver in ((first, second), (second, first)):
            hazard = weight * lookup(flow.rate, rates_of(parameters.rates, receiver))
            chances = [-jnp.expm1(-hazard * lookup(level, rates_of(parameters.rates, sender))) for _, level in flow.by]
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
) -> tuple[Beliefs, Any]:
    nearly_one = 1 - 4 * jnp.finfo(parameters.initial.dtype).eps

    def one_day(predicted: Array, today: tuple[Array, Any]) -> tuple[Array, Any]:
        day, later = today
        told = predicted if later is None else predicted * later.contacts
        informed = told if later is None else _normalised(told * later.own)
        seen, log_likelihood, impossible = weigh(evidence, parameters, day, tuple(informed))
        belief, hazards, risks = _normalised(informed * seen), [], []
        for index, (flow, arcs) in enumerate(
            zip(contagions(disease), _transmissions(disease, parameters, around, day), strict=True)
        ):
            hazard = jnp.zeros_like(belief[0])
            for direction, (sender, receiver, chances) in enumerate(arcs):
                messages = (
                    None
                    if later is None
                    else (later.messages[index][direction], later.messages[index][1 - direction][-1])
                )
                ill, total = _apart(disease, flow, belief, sender, messages)
                risks.append(
                    jnp.minimum(sum(p * chance for p, chance in zip(ill, chances, strict=True)) / total, nearly_one)
                )
                hazard = add_at(hazard, receiver, -jnp.log1p(-risks[-1]))
            hazards.append(hazard)
        filtered = _normalised(told * seen)
        following = jnp.stack(forward_step(_moves(disease, parameters, around, day, hazards), tuple(filtered)))
        return following, ((belief, predicted, log_likelihood, impossible), (filtered, seen, hazards, risks))

    tomorrow, (days, memory) = jax.lax.scan(one_day, parameters.initial, (jnp.arange(around.days), back))
    return Beliefs(days[0], days[1], tomorrow, jnp.sum(days[2]), days[3]), memory


def _backward(
    disease: Disease, parameters: Parameters, around: Surroundings, memory: Any, old: _Backward, step: Array
) -> _Backward:
    def one_day(future: Array, today: Any) -> tuple[Array, _Backward]:
        day, (filtered, seen, hazards, risks), previous = today

        def likelihood(hazards: Any) -> tuple[Array, Array]:
            own = jnp.stack(backward_step(_moves(disease, parameters, around, day, hazards), tuple(future)))
            return jnp.sum(jnp.log(jnp.sum(filtered * own, axis=0) + FLOOR)), own

        # The likelihood is linear in the chance of escape, so its slope gives the effect of any one meeting.
        slopes, own = jax.grad(likelihood, has_aux=True)(hazards)
        logs = [jnp.zeros_like(row) for row in own]
        messages: list[Any] = []
        remaining = iter(risks)
        belief = _normalised(filtered * own)
        meetings = _transmissions(disease, parameters, around, day)
        for flow, arcs, slope, before in zip(contagions(disease), meetings, slopes, previous, strict=True):
            messages.append([])
            for direction, (sender, receiver, chances) in enumerate(arcs):
                risk = next(remaining)
                pull = take(slope, receiver) / (1 - risk)
                relief = jnp.clip(
                    1 - pull * risk / (take(belief[disease.index(flow.source)], receiver) + FLOOR), 1e-6, 1e6
                )
                total = _apart(disease, flow, belief, receiver, (before[1 - direction], relief))[1]
                ratios = [*(jnp.clip(1 + pull * chance / total, 1e-6, 1e6) for chance in chances), relief]
                messages[-1].append(
                    [
                        (step * new + (1 - step) * was).astype(was.dtype)
                        for new, was in zip(ratios, before[direction], strict=True)
                    ]
                )
                for stage, message in zip(disease.indices(dict(flow.by)), messages[-1][-1], strict=False):
                    logs[stage] = add_at(logs[stage], sender, jnp.log(message))
        stacked = jnp.stack(logs)
        contacts = jnp.exp(stacked - jnp.max(stacked, axis=0, keepdims=True)) + FLOOR
        return _normalised(own * contacts * seen), _Backward(_normalised(own), contacts, messages)

    return jax.lax.scan(
        one_day, jnp.ones_like(parameters.initial), (jnp.arange(around.days), memory, old.messages), reverse=True
    )[1]


def _apart(disease: Disease, flow: Infection, belief: Array, people: Array, messages: Any) -> tuple[list[Array], Any]:
    """People's weights on the infectious stages, and their total weight, with one meeting's messages divided out."""
    ill = [take(belief[stage], people) for stage in disease.indices(dict(flow.by))]
    if messages is None:
        return ill, 1.0
    at_risk = take(belief[disease.index(flow.source)], people)
    apart = [chance / message for chance, message in zip(ill, messages[0], strict=False)]
    return apart, jnp.maximum(1 - sum(ill) - at_risk, 0) + at_risk * messages[1] + sum(apart) + FLOOR


def _normalised(weights: Array) -> Array:
    weights = weights + 10 * jnp.finfo(weights.dtype).tiny
    return weights / jnp.sum(weights, axis=0, keepdims=True)
