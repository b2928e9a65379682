"""What follows from a disease's flows at any scale: hazards, and the chances of moving in one step."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.core.disease import Disease, Edge
from jaxepi.core.flows import REST, Coefficient, Flow, Infection
from jaxepi.core.randomness import Stepping

Rates = Mapping[str, Any]
"""Each parameter's value at one moment: a scalar, or one value per group."""

People = Sequence[Any]
"""One array per compartment or per edge, with groups last. XLA fuses these better than a stacked array."""


def lookup(coefficient: Coefficient, rates: Rates) -> Any:
    """The value of a number or a named parameter."""
    return rates[coefficient] if isinstance(coefficient, str) else coefficient


def branch_share(edge: Edge, rates: Rates) -> Any:
    """The probability that someone leaving by an edge's flow takes this branch."""
    if edge.share != REST:
        return lookup(edge.share, rates)
    return 1.0 - sum(lookup(share, rates) for _, share in edge.flow.branches if share != REST)


def infectious_people(disease: Disease, infection: Infection, rates: Rates, state: People) -> Any:
    """The people who can cause an infection, weighted by their infectiousness."""
    return sum(lookup(weight, rates) * state[disease.index(name)] for name, weight in infection.by)


def peak_hazard(flow: Flow, rates: Rates) -> Any:
    """A flow's rate, times for an infection the infectiousness of its most infectious compartment."""
    weights = [lookup(weight, rates) for _, weight in flow.by] if isinstance(flow, Infection) else []
    return lookup(flow.rate, rates) * reduce(np.maximum, weights or [1.0])


def hazards(disease: Disease, rates: Rates, state: People, exposure: Callable[[Infection, Any], Any]) -> People:
    """The hazard per person and day on each edge.

    ``exposure`` turns an infection's infectious people into the prevalence that each group meets.
    """
    by_flow = {}
    for flow in disease.flows:
        by_flow[flow] = lookup(flow.rate, rates)
        if isinstance(flow, Infection) and flow.by:
            by_flow[flow] = by_flow[flow] * exposure(flow, infectious_people(disease, flow, rates, state))
    return tuple(by_flow[edge.flow] * branch_share(edge, rates) for edge in disease.edges)


def net_change(disease: Disease, moved: People) -> People:
    """What each compartment gains when ``moved`` people cross each edge."""
    change: list[Any] = [0.0] * len(disease.compartments)
    for edge, people in zip(disease.edges, moved, strict=True):
        change[edge.source] = change[edge.source] - people
        change[edge.target] = change[edge.target] + people
    return tuple(change)


def exit_chance(stepping: Stepping, hazard: Any) -> Any:
    """The probability of leaving in one step at this total hazard, divided by the hazard."""
    width = 1 / (stepping.steps_per_day or 1)
    if stepping.probability == "linear":
        return width
    tiny = jnp.abs(hazard * width) < 1e-7
    return jnp.where(tiny, width * (1 - hazard * width / 2), -jnp.expm1(-hazard * width) / jnp.where(tiny, 1, hazard))


def members(disease: Disease, compartments: Sequence[str]) -> np.ndarray:
    """Which compartments are among these."""
    return np.isin(disease.compartments, list(compartments))


def step_chances(disease: Disease, stepping: Stepping, per_edge: People) -> tuple[People, dict[int, Any]]:
    """One person's chance of crossing each edge in a step, and the total hazard of each compartment with exits."""
    totals: dict[int, Any] = {}
    for edge, hazard in zip(disease.edges, per_edge, strict=True):
        totals[edge.source] = totals.get(edge.source, 0.0) + hazard
    scales = {source: exit_chance(stepping, total) for source, total in totals.items()}
    return tuple(hazard * scales[edge.source] for edge, hazard in zip(disease.edges, per_edge, strict=True)), totals


def least(value: float) -> float:
    """A tiny positive number, or a larger one where the default precision could not hold it."""
    return max(value, float(jnp.finfo(jnp.result_type(float)).tiny) * 1e3)
