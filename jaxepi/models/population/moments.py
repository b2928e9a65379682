"""The mean and covariance of one chain-binomial step, derived from the flows (Tan et al., 18 and 33 to 42)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.core.flows import Infection
from jaxepi.models.flows import Rates, infectious_people
from jaxepi.models.population.chain_binomial import step_probabilities
from jaxepi.models.population.epidemic import Epidemic, exposure_in, mix, per_person


def mean_moves(
    epidemic: Epidemic,
    rates: Rates,
    points: Float[Array, "compartment point group"],
    centre: Float[Array, "compartment group"],
) -> Float[Array, "edge point group"]:
    """The people expected to cross each edge when a group is at each point and the others at ``centre``."""
    disease, share = epidemic.disease, per_person(epidemic.population)

    def exposure(infection: Infection, people: Array) -> Array:
        if epidemic.mixing is None or infection.channel != "contact":
            return people * share[None]
        usual = infectious_people(disease, infection, rates, tuple(centre)) * share
        own = jnp.diagonal(jnp.asarray(epidemic.mixing))
        return (mix(epidemic.mixing, usual) - own * usual)[None] + (own * share)[None] * people

    by_point = {name: jnp.reshape(rate, (1, -1)) for name, rate in rates.items()}
    crossing, _ = step_probabilities(epidemic, by_point, tuple(points), exposure)
    return jnp.stack([chance * points[edge.source] for edge, chance in zip(disease.edges, crossing, strict=True)])


def move_covariance(
    epidemic: Epidemic, rates: Rates, state: Float[Array, "compartment group"]
) -> tuple[Float[Array, "edge edge group"], Float[Array, " group"]]:
    """The multinomial's ``X (diag(p) - p p')`` among edges with one source, and the largest chance of leaving."""
    people, edges = jnp.maximum(state, 0), epidemic.disease.edges
    crossing, leaving = step_probabilities(epidemic, rates, tuple(people), exposure_in(epidemic))
    ones: Any = jnp.ones_like(people[0])
    chances = jnp.stack([chance * ones for chance in crossing])
    sources = np.array([edge.source for edge in edges])
    means = chances * jnp.stack([people[source] for source in sources])
    together = (sources[:, None] == sources[None])[..., None]
    covariance = means[:, None] * (np.eye(len(edges), dtype=bool)[..., None] - together * chances[None])
    return covariance, jnp.max(jnp.stack([total * ones for total in leaving.values()]), axis=0)
