"""Reproduction numbers by the next-generation matrix (Diekmann, Heesterbeek and Metz 1990).

A rate that depends on the state is taken at that state, so the infected grow just when R(t) is above 1. Where a formula
gives the whole hazard of infection, it is shared out per case among the compartments that raise it. With no one
infected, both are the derivatives of the flows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.core.disease import compartment_of, has_flow
from jaxepi.core.flows import Ageing, Infection
from jaxepi.models.flows import People, Rates, branch_share, exit_chance, lookup, members
from jaxepi.models.lapack import on_each_matrix
from jaxepi.models.population.epidemic import Epidemic
from jaxepi.models.population.hazards import mixing_for, own_hazard, per_person

_SOMEONE = 1e-3

RatesIn = Callable[[People], Rates]
"""The rates at one moment, as a function of the state."""


def next_generation_matrix(
    epidemic: Epidemic, rates_in: RatesIn, state: Float[Array, "compartment group"]
) -> Float[Array, "kind kind"]:
    """``K = F V^-1``: the new infections of each kind that one of each kind causes.

    A kind is an infection flow in a group. F holds transmission to the susceptibles in ``state``, and V
    the transitions among carriers.
    """
    disease, groups, rates = epidemic.disease, state.shape[-1], rates_in(tuple(state))
    infections = [flow for flow in disease.infections if flow.by or flow.reads]
    if not infections:
        return jnp.zeros((1, 1), state.dtype)
    progression, ageing = _progression(epidemic, rates, state)
    entries = jnp.stack([_entry(epidemic, rates, flow) for flow in infections], axis=1)
    ages = has_flow(disease, Ageing)
    days_spent = _solve_with_ageing(-progression, ageing, entries) if ages else _solve(-progression, entries)
    share, blocks = per_person(epidemic.sizes(tuple(state))), []
    for flow in infections:
        mixing = mixing_for(epidemic, flow, rates)
        mixing = jnp.eye(groups, dtype=state.dtype) if mixing is None else jnp.asarray(mixing)
        rate, weights = _transmission(epidemic, rates_in, flow, state)
        at_risk = rate * state[disease.index(flow.source)]
        if ages:
            output = jnp.einsum("cg,ckgh->kgh", weights * share[None], days_spent)
            blocks.append([at_risk[:, None] * mixing @ matrix for matrix in output])
        else:
            output = jnp.sum(weights[:, None] * days_spent, axis=0)
            blocks.append([at_risk[:, None] * mixing * (row * share)[None] for row in output])
    return jnp.block(blocks)


def growth_matrices(
    epidemic: Epidemic, rates_in: RatesIn, state: Float[Array, "compartment group"]
) -> Float[Array, "group carrier carrier"]:
    """``F - V`` for the carriers of each group, counting those whom they infect in any group."""
    disease, rates = epidemic.disease, rates_in(tuple(state))
    progression, ageing = _progression(epidemic, rates, state)
    growth = progression + np.eye(len(ageing))[..., None] * ageing[None]
    for flow in (flow for flow in disease.infections if flow.by or flow.reads):
        (rate, weights), mixing = _transmission(epidemic, rates_in, flow, state), mixing_for(epidemic, flow, rates)
        entering = _entry(epidemic, rates, flow) * (rate * state[disease.index(flow.source)])[None]
        entering = entering if mixing is None else entering @ jnp.asarray(mixing)
        growth += entering[:, None] * (weights * per_person(epidemic.sizes(tuple(state)))[None])[None]
    return jnp.moveaxis(growth, -1, 0)


def leading_eigenvalue(matrix: Float[Array, "kind kind"]) -> Float[Array, ""]:
    """The largest real part; infinite if any entry is."""
    finite = jnp.isfinite(matrix)
    matrix = jnp.where(finite, matrix, 0)
    radius = matrix[0, 0] if len(matrix) == 1 else jnp.max(on_each_matrix(jnp.linalg.eigvals, matrix).real)
    return jnp.where(jnp.all(finite), radius, jnp.inf)


def reproduction_number(
    epidemic: Epidemic, time: Any, today: Rates, state: Float[Array, "compartment group"]
) -> Float[Array, ""]:
    """The spectral radius of the next-generation matrix; infinite if the infectious never stop being so."""
    return leading_eigenvalue(
        next_generation_matrix(epidemic, partial(epidemic.rates_at, time, today, exact=True), state)
    )


def basic_reproduction_number(epidemic: Epidemic) -> Float[Array, ""]:
    """R0: the spectral radius of ``F V^-1``, with the first day's rates and everyone susceptible.

    F holds transmission, and V the transitions among the infected (Diekmann, Heesterbeek and Metz 1990).

    >>> people, rates = jnp.array([[990.0], [10], [0]]), {"beta": 0.5, "gamma": 0.2}
    >>> epidemic = je.kernels.Epidemic(je.catalogue.sir(), people, rates, days=100)
    >>> round(float(je.kernels.basic_reproduction_number(epidemic)), 3)
    2.5
    """
    return reproduction_number(epidemic, 0.0, epidemic.first_day, _uninfected(epidemic))


def effective_reproduction_number(
    epidemic: Epidemic, states: Float[Array, "time compartment group"]
) -> Float[Array, " day"]:
    """R(t): the spectral radius of ``F V^-1`` at the start of each day, with that day's rates and susceptibles.

    >>> people, rates = jnp.array([[990.0], [10], [0]]), {"beta": 0.5, "gamma": 0.2}
    >>> epidemic = je.kernels.Epidemic(je.catalogue.sir(), people, rates, days=100)
    >>> states = je.kernels.solve_on_grid(epidemic).states
    >>> round(float(je.kernels.effective_reproduction_number(epidemic, states)[0]), 3)
    2.475
    """
    days = jnp.arange(epidemic.days, dtype=states.dtype)
    return jax.vmap(partial(reproduction_number, epidemic))(days, epidemic.daily_rates, states[:-1])


def stage_distribution(epidemic: Epidemic, by_strain: bool = True) -> Float[Array, "carrier group"]:
    """How carriers are spread over their stages once growth at the first day's rates has settled.

    This is the leading eigenvector of F - V in each group, taking everyone as susceptible and every
    group as having the same prevalence. Repeated squaring finds it smoothly and with no library call.
    ``by_strain`` gives each strain an equal share; without it, the fastest takes all.
    """
    disease, rates_in = epidemic.disease, partial(epidemic.rates_at, 0.0, epidemic.first_day)
    # With no one infected at all, a formula may have no value.
    state = _uninfected(epidemic) + members(disease, disease.carriers)[:, None] / max(len(disease.carriers), 1)
    rates = rates_in(tuple(state))
    growth = _progression(epidemic, rates, state)[0]
    fastest = 1.0 - jnp.trace(growth)
    for flow in disease.infections:
        if (flow.by or flow.reads) and flow.source == disease.susceptible:
            (rate, weights), mixing = _transmission(epidemic, rates_in, flow, state), mixing_for(epidemic, flow, rates)
            rate = rate * (1.0 if mixing is None else jnp.sum(jnp.asarray(mixing), axis=1))
            growth = growth + _entry(epidemic, rates, flow)[:, None] * weights[None] * jnp.reshape(rate, (1, 1, -1))

    strains = epidemic.disease.strains if by_strain else (epidemic.disease.carriers,)
    member = np.array([np.isin(epidemic.disease.carriers, strain) for strain in strains], growth.dtype)

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = jnp.sum(power[:, :, None] * power[None], axis=1)
        if len(strains) == 1:
            return power / jnp.sum(power, axis=(0, 1), keepdims=True), None
        return power / (len(strains) * (member.T @ member) @ jnp.sum(power, axis=1))[:, None], None

    one_step = jnp.eye(len(growth), dtype=growth.dtype)[..., None] + growth / fastest[None, None]
    return jnp.sum(jax.lax.scan(square, one_step, length=8)[0], axis=1)


def _uninfected(epidemic: Epidemic) -> Float[Array, "compartment group"]:
    disease, population = epidemic.disease, epidemic.sizes(tuple(jnp.asarray(epidemic.initial)))
    return jnp.stack([population * (name == disease.susceptible) for name in disease.compartments]) * 1.0


def _progression(
    epidemic: Epidemic, rates: Rates, state: Array
) -> tuple[Float[Array, "carrier carrier group"], Float[Array, "carrier group"]]:
    """-V within each group, and the rate at which each carrier passes to the next group.

    Entry (i, j) is the rate from carrier stage j to i, and the diagonal minus the rate of leaving.
    """
    disease = epidemic.disease
    stages = disease.indices(disease.carriers)
    cells: list[list[Any]] = [[0.0] * len(stages) for _ in stages]
    older: list[Any] = [0.0] * len(stages)
    for edge in disease.edges:
        if not isinstance(edge.flow, Infection) and edge.source in stages:
            hazard = own_hazard(epidemic, edge.flow, rates, tuple(state)) * branch_share(edge, rates)
            source = stages.index(edge.source)
            cells[source][source] -= hazard
            if isinstance(edge.flow, Ageing):
                older[source] += hazard
            elif edge.target in stages:
                cells[stages.index(edge.target)][source] += hazard
    progression, ageing = jnp.stack([_by_group(epidemic, row) for row in cells]), _by_group(epidemic, older)
    if epidemic.stepping is None:
        return progression, ageing
    # In discrete time a stage lasts longer than 1 / hazard.
    slowing = exit_chance(epidemic.stepping, -jnp.diagonal(progression).T) * (epidemic.stepping.steps_per_day or 1)
    return progression * (slowing * jnp.ones_like(progression[0]))[None], ageing * slowing


def _entry(epidemic: Epidemic, rates: Rates, infection: Infection) -> Float[Array, "carrier group"]:
    disease = epidemic.disease
    shares = {edge.target: branch_share(edge, rates) for edge in disease.edges if edge.flow == infection}
    return _by_group(epidemic, [shares.get(stage, 0.0) for stage in disease.indices(disease.carriers)])


def _transmission(
    epidemic: Epidemic, rates_in: RatesIn, infection: Infection, state: Array
) -> tuple[Any, Float[Array, "carrier group"]]:
    """A rate and each carrier's weight, such that the hazard is ``rate * sum(weight * carriers / N)``."""
    disease, rates = epidemic.disease, rates_in(tuple(state))
    if infection.by:
        weights = [lookup(dict(infection.by).get(name, 0.0), rates) for name in disease.carriers]
        return lookup(infection.rate, rates), _by_group(epidemic, weights)
    stages = np.array(disease.indices(disease.carriers))

    def hazard(carriers: Array) -> Array:
        return lookup(infection.rate, rates_in(tuple(state.at[stages].set(carriers)))) * jnp.ones_like(state[0])

    # A formula reads only its own group, so one gradient gives every group's slopes.
    carriers, nobody = state[stages], jnp.zeros_like(state[stages])
    slopes, imported = jax.grad(lambda carriers: jnp.sum(hazard(carriers)))(nobody), hazard(nobody)
    each = jnp.zeros_like(slopes)
    for name in dict.fromkeys(map(compartment_of, infection.reads)):
        own = members(disease, [name])[stages, None]
        people = jnp.sum(carriers * own, axis=0)
        alone = (hazard(carriers * own) - imported) / jnp.where(people > _SOMEONE, people, 1)
        each = jnp.where(own, jnp.where((people > _SOMEONE)[None], alone[None], slopes), each)
    # What each compartment would cause alone is scaled to add up to what they cause together.
    apart = jnp.sum(jnp.where(carriers > 0, each * carriers, 0), axis=0)
    present = (jnp.sum(carriers, axis=0) > _SOMEONE) & (apart > 0)
    factor = jnp.where(present, (hazard(carriers) - imported) / jnp.where(present, apart, 1), 1)
    return epidemic.sizes(tuple(state)), each * factor[None]


def _by_group(epidemic: Epidemic, values: list[Any]) -> Float[Array, "value group"]:
    ones = jnp.ones_like(epidemic.population, float)
    return jnp.stack([value * ones for value in values])


def _solve(
    matrix: Float[Array, "carrier carrier group"], right: Float[Array, "carrier kind group"]
) -> Float[Array, "carrier kind group"]:
    """Gauss-Jordan elimination in every group at once. V is diagonally dominant, so it needs no pivoting."""
    size = len(matrix)
    table = jnp.concatenate([matrix, right], axis=1)
    for stage in range(size):
        row = table[stage] / table[stage, stage][None]
        table = (table - table[:, stage, None] * row[None]).at[stage].set(row)
    return table[:, size:]


def _solve_with_ageing(
    matrix: Float[Array, "carrier carrier group"],
    ageing: Float[Array, "carrier group"],
    entries: Float[Array, "carrier kind group"],
) -> Float[Array, "carrier kind group group"]:
    """The days spent in each stage and group by someone infected in each group. People only grow older."""
    size, kinds, groups = entries.shape

    def in_group(aged: Array, group: tuple[Array, ...]) -> tuple[Array, Array]:
        own, leaving, entering, is_origin = group
        arriving = aged + entering[:, :, None] * is_origin[None, None]
        days = _solve(own[..., None], arriving.reshape(size, -1, 1)).reshape(size, kinds, groups)
        return leaving[:, None, None] * days, days

    by_group = (*(jnp.moveaxis(part, -1, 0) for part in (matrix, ageing, entries)), jnp.eye(groups, dtype=matrix.dtype))
    return jnp.moveaxis(jax.lax.scan(in_group, jnp.zeros_like(entries), by_group)[1], 0, 2)
