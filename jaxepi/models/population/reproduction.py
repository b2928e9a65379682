"""Reproduction numbers by the next-generation matrix (Diekmann, Heesterbeek and Metz 1990)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.core.flows import Infection, Transition
from jaxepi.models.flows import Rates, branch_share, exit_chance, lookup
from jaxepi.models.population.epidemic import Epidemic, per_person


def next_generation_matrix(
    epidemic: Epidemic, rates: Rates, state: Float[Array, "compartment group"]
) -> Float[Array, "kind kind"]:
    """``K = F V^-1``: the new infections of each kind that one of each kind causes.

    A kind is an infection flow in a group. F holds transmission to the susceptibles in ``state``, and V
    the transitions among carriers.
    """
    disease, groups = epidemic.disease, state.shape[-1]
    infections = [flow for flow in disease.infections if flow.by]
    if not infections:
        return jnp.zeros((1, 1), state.dtype)
    leaving = -_progression(epidemic, rates)
    entries = jnp.stack([_entry(epidemic, rates, flow) for flow in infections], axis=1)
    days_spent = _solve(leaving, entries)
    blocks = []
    for flow in infections:
        mixed = epidemic.mixing is not None and flow.channel == "contact"
        mixing = jnp.asarray(epidemic.mixing) if mixed else jnp.eye(groups, dtype=state.dtype)
        at_risk = lookup(flow.rate, rates) * state[disease.index(flow.source)]
        output = jnp.sum(_infectiousness(epidemic, rates, flow)[:, None] * days_spent, axis=0)
        blocks.append([at_risk[:, None] * mixing * (row * per_person(epidemic.population))[None] for row in output])
    return jnp.block(blocks)


def reproduction_number(epidemic: Epidemic, rates: Rates, state: Float[Array, "compartment group"]) -> Float[Array, ""]:
    """The spectral radius of the next-generation matrix; infinite if the infectious never stop being so."""
    matrix = next_generation_matrix(epidemic, rates, state)
    finite = jnp.isfinite(matrix)
    matrix = jnp.where(finite, matrix, 0)
    radius = matrix[0, 0] if len(matrix) == 1 else jnp.max(jnp.linalg.eigvals(matrix).real)
    return jnp.where(jnp.all(finite), radius, jnp.inf)


def basic_reproduction_number(epidemic: Epidemic) -> Float[Array, ""]:
    """R0: the spectral radius of ``F V^-1``, with the first day's rates and everyone susceptible.

    F holds transmission, and V the transitions among the infected (Diekmann, Heesterbeek and Metz 1990).

    >>> people, rates = jnp.array([[990.0], [10], [0]]), {"beta": 0.5, "gamma": 0.2}
    >>> epidemic = je.kernels.Epidemic(je.catalogue.sir(), people, rates, days=100)
    >>> round(float(je.kernels.basic_reproduction_number(epidemic)), 3)
    2.5
    """
    disease, population = epidemic.disease, epidemic.population
    state = jnp.stack([population * (name == disease.susceptible) for name in disease.compartments])
    return reproduction_number(epidemic, epidemic.first_rates, state)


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

    def on_day(day: Array, today: Rates, state: Array) -> Array:
        return reproduction_number(epidemic, epidemic.rates_at(day, today), state)

    return jax.vmap(on_day)(jnp.arange(epidemic.days, dtype=states.dtype), epidemic.daily_rates, states[:-1])


def stage_distribution(epidemic: Epidemic, by_strain: bool = True) -> Float[Array, "carrier group"]:
    """How carriers are spread over their stages once growth at the first day's rates has settled.

    This is the leading eigenvector of F - V in each group, taking everyone as susceptible and every
    group as having the same prevalence. Repeated squaring finds it smoothly and with no library call.
    ``by_strain`` gives each strain an equal share; without it, the fastest takes all.
    """
    rates = epidemic.first_rates
    growth = _progression(epidemic, epidemic.first_rates)
    fastest = 1.0 - jnp.trace(growth)
    for flow in epidemic.disease.infections:
        mixed = epidemic.mixing is not None and flow.channel == "contact"
        rate = lookup(flow.rate, rates) * (jnp.sum(jnp.asarray(epidemic.mixing), axis=1) if mixed else 1.0)
        if flow.by and flow.source == epidemic.disease.susceptible:
            new = _entry(epidemic, rates, flow)[:, None] * _infectiousness(epidemic, rates, flow)[None]
            growth = growth + new * jnp.reshape(rate, (1, 1, -1))

    strains = epidemic.disease.strains if by_strain else (epidemic.disease.carriers,)
    member = np.array([np.isin(epidemic.disease.carriers, strain) for strain in strains], growth.dtype)

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = jnp.sum(power[:, :, None] * power[None], axis=1)
        if len(strains) == 1:
            return power / jnp.sum(power, axis=(0, 1), keepdims=True), None
        return power / (len(strains) * (member.T @ member) @ jnp.sum(power, axis=1))[:, None], None

    one_step = jnp.eye(len(growth), dtype=growth.dtype)[..., None] + growth / fastest[None, None]
    return jnp.sum(jax.lax.scan(square, one_step, length=8)[0], axis=1)


def _progression(epidemic: Epidemic, rates: Rates) -> Float[Array, "carrier carrier group"]:
    """-V: entry (i, j) is the rate from carrier stage j to i, and the diagonal minus the rate of leaving."""
    disease = epidemic.disease
    stages = disease.indices(disease.carriers)
    cells: list[list[Any]] = [[0.0] * len(stages) for _ in stages]
    for edge in disease.edges:
        if isinstance(edge.flow, Transition) and edge.source in stages:
            hazard = lookup(edge.flow.rate, rates) * branch_share(edge, rates)
            source = stages.index(edge.source)
            cells[source][source] -= hazard
            if edge.target in stages:
                cells[stages.index(edge.target)][source] += hazard
    progression = jnp.stack([_by_group(epidemic, row) for row in cells])
    if epidemic.stepping is None:
        return progression
    # In discrete time a stage lasts longer than 1 / hazard.
    slowing = exit_chance(epidemic.stepping, -jnp.diagonal(progression).T) * (epidemic.stepping.steps_per_day or 1)
    return progression * (slowing * jnp.ones_like(progression[0]))[None]


def _entry(epidemic: Epidemic, rates: Rates, infection: Infection) -> Float[Array, "carrier group"]:
    disease = epidemic.disease
    shares = {edge.target: branch_share(edge, rates) for edge in disease.edges if edge.flow == infection}
    return _by_group(epidemic, [shares.get(stage, 0.0) for stage in disease.indices(disease.carriers)])


def _infectiousness(epidemic: Epidemic, rates: Rates, infection: Infection) -> Float[Array, "carrier group"]:
    weights = dict(infection.by)
    return _by_group(epidemic, [lookup(weights.get(name, 0.0), rates) for name in epidemic.disease.carriers])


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
