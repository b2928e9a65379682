"""How the first infected are spread over the stages of a disease."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.core.disease import Disease, ill_in, life_cycle, people_in
from jaxepi.core.flows import Flow, Infection
from jaxepi.core.life_cycle import LifeCycle, first_carriers, strains_among
from jaxepi.core.parts import altered
from jaxepi.models.flows import members
from jaxepi.models.population.epidemic import Epidemic
from jaxepi.models.population.hazards import per_person
from jaxepi.models.population.linearisation import disease_free_state, linearise

_SQUARINGS = 16
_SQUARINGS_IN_VERSION_1 = 8
_NO_RATE = 1e-12


@dataclass(frozen=True)
class Seeding:
    """A fit keeps the way in which it was seeded, so that its draws go on describing its counts.

    Attributes:
        by_strain: Whether each strain has an equal share. If not, the fastest takes all.
        settled: Whether growth has settled, in every species. In fits of format version 1 it ran for 256 short steps,
            by infections of the susceptible hosts alone.
        saturating: Whether the first infected that the counts suggest level off below the population. In format
            version 1 more than that were impossible, and the sampler diverged at that wall.
    """

    by_strain: bool = True
    settled: bool = True
    saturating: bool = True

    def within(self, infected: Float[Array, " group"], susceptible: Float[Array, " group"]) -> Float[Array, " group"]:
        """As they are up to half of the susceptible, and then drawing smoothly toward all of them."""
        if not self.saturating:
            return infected
        half = jnp.maximum(susceptible / 2, _NO_RATE)
        beyond = jnp.maximum(infected - half, 0) / half
        return jnp.where(infected > half, half * (1 + beyond / (1 + beyond)), infected)

    def cycle(self, disease: Disease) -> LifeCycle:
        """Whose carriers are seeded."""
        if self.settled:
            return life_cycle(disease)
        ill = ill_in(disease)
        others = (flow for flow in disease.flows if not isinstance(flow, Infection))
        flows: list[Flow] = [altered(flow, reads=()) for flow in others]
        flows += [altered(flow, reads=tuple(name for name in flow.reads if name in ill)) for flow in disease.infections]
        carriers = tuple(name for name in disease.compartments if name in first_carriers(flows))
        homes = tuple((name, disease.susceptible) for name in disease.compartments)
        infections = tuple(flow for flow in disease.infections if flow.source == disease.susceptible)
        infections = tuple(flow for flow in infections if flow.by or flow.reads)
        return LifeCycle((disease.compartments,), homes, carriers, strains_among(flows, carriers), infections, ())

    def stage_distribution(self, epidemic: Epidemic) -> Float[Array, "carrier group"]:
        """The carriers that go with one infected person, once growth at the first day's rates has settled.

        This is the leading eigenvector of F - V in each group, taking everyone as susceptible and every
        group as having the same prevalence. Repeated squaring finds it smoothly and with no library call.
        """
        cycle = self.cycle(epidemic.disease)
        progression, growth = _growth_in_each_group(epidemic, cycle)
        strains = cycle.strains if self.by_strain else (cycle.carriers,)
        in_strain = np.array([np.isin(cycle.carriers, strain) for strain in strains], growth.dtype)
        same_strain = in_strain.T @ in_strain

        def square(power: Array, _: None) -> tuple[Array, None]:
            power = jnp.sum(power[:, :, None] * power[None], axis=1)
            if len(strains) == 1:
                return power / jnp.sum(power, axis=(0, 1), keepdims=True), None
            return power / (len(strains) * same_strain @ jnp.sum(power, axis=1))[:, None], None

        if self.settled:
            # The step suits the disease's own time scale, be that hours or decades. It does not move the eigenvector.
            largest_rate = jnp.max(jnp.abs(jnp.diagonal(progression)) + jnp.abs(jnp.diagonal(growth)), axis=-1)
            fastest, squarings = jax.lax.stop_gradient(2 * largest_rate + _NO_RATE), _SQUARINGS
        else:
            fastest, squarings = 1.0 - jnp.trace(progression), _SQUARINGS_IN_VERSION_1
        one_step = jnp.eye(len(growth), dtype=growth.dtype)[..., None] + growth / fastest[None, None]
        shares = jnp.sum(jax.lax.scan(jax.checkpoint(square, prevent_cse=False), one_step, length=squarings)[0], axis=1)
        is_person = np.isin(cycle.carriers, people_in(epidemic.disease))
        if is_person.all() or not self.settled:
            return shares
        # A strain that people do not pass on is counted in whatever does.
        counted = same_strain * np.where(same_strain @ is_person > 0, is_person, 1)[None]
        return shares * per_person(len(strains) * counted @ shares)


def _growth_in_each_group(epidemic: Epidemic, cycle: LifeCycle) -> tuple[Array, Float[Array, "carrier carrier group"]]:
    """-V without shedding, and F - V."""
    disease, uninfected = epidemic.disease, disease_free_state(epidemic, cycle)
    # With no one infected at all, a formula may have no value.
    state = uninfected + members(disease, cycle.carriers)[:, None] / max(len(cycle.carriers), 1)
    linear = linearise(epidemic, cycle, partial(epidemic.rates_at, 0.0, epidemic.first_day), state)
    growth, share = linear.progression, per_person(epidemic.sizes(tuple(uninfected)))
    for route in (*linear.infections, *linear.shedding):
        rate = route.at_risk * share * (1.0 if route.mixing is None else jnp.sum(route.mixing, axis=1))
        growth = growth + route.entry[:, None] * route.weights[None] * rate[None, None]
    return linear.progression, growth
