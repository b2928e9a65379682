"""How large an outbreak gets on a network, and what distancing buys (Chen, Lu, Chang and Liu, section IV)."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi.binding.network import Graph, Network, read_network
from jaxepi.binding.numbers import known_numbers
from jaxepi.checks.networks import exceeds_component, theory_against_simulation
from jaxepi.compilation.programs import program
from jaxepi.core import arguments
from jaxepi.core.errors import InputError
from jaxepi.core.findings import announce
from jaxepi.core.keys import key_from
from jaxepi.models.network.cascades import Adjacency, cascade
from jaxepi.models.network.degrees import Degrees
from jaxepi.models.population.undetected import UndetectedCases
from jaxepi.results.network import NetworkAnalysis


def analyse_network(
    network: Network | Degrees | Graph,
    r0: ArrayLike | UndetectedCases,
    *,
    contact_fraction: float = 1.0,
    gathering_limit: float = np.inf,
    cascades: int = 0,
    seed: int = 0,
) -> NetworkAnalysis:
    """The chance and size of an outbreak, and the distancing that would prevent one.

    Args:
        network: A ``Network``, ``Degrees``, or anything that ``read_network`` takes.
        r0: A number, posterior draws such as ``fit.posterior["R0"]``, or ``UndetectedCases`` for two types.
        contact_fraction: The share of their contacts that everyone keeps.
        gathering_limit: Everyone with this many contacts or more is removed.
        cascades: How many cascades to simulate on the graph itself, each from one random person.
        seed: The same seed gives the same cascades.
    """
    network = network if isinstance(network, Network | Degrees) else read_network(network)
    degrees = network if isinstance(network, Degrees) else network.degrees
    known_numbers(contact_fraction, "The contact fraction", 1)
    if not gathering_limit >= 1:
        raise InputError(f"The gathering limit must be 1 or more, not {gathering_limit!r}.")
    if arguments.whole_number("cascades", cascades, 0, 1_000_000) and isinstance(network, Degrees):
        raise InputError("Cascades need an actual graph, not only its degrees.")
    with jax.enable_x64():
        by_type, shares = _types(r0)
        propagation = np.asarray(degrees.propagation(by_type))
        rows = jax.device_get(_theory(degrees, by_type, shares, contact_fraction, gathering_limit))
    simulated = {}
    notes = [*getattr(network, "notes", ()), "Theory takes the network as a tree nearby, with no clustering."]
    if isinstance(network, Network):
        notes.insert(0, f"The graph has {len(network.people):,} people and {len(network.edges):,} edges.")
    present = network.degree_sequence < gathering_limit if isinstance(network, Network) else np.ones(0, bool)
    if cascades and isinstance(network, Network):
        along = propagation * contact_fraction**2
        simulated = _simulate(network, along, shares, present, cascades, arguments.checked_seed(seed))
        notes.append(
            f"Of {cascades:,} cascades, those that reach over {len(present) ** 0.5:,.0f} people count as outbreaks."
        )
    if contact_fraction < 1 or gathering_limit < np.inf:
        notes.append(
            f"The chance and size are for a contact fraction of {contact_fraction:g} and a gathering limit of "
            f"{gathering_limit:g}."
        )
    table, conflicts = pd.DataFrame(dict(zip(_FIGURES, rows, strict=True))), []
    if isinstance(network, Network):
        theory = table.median().to_dict()
        conflicts = [*exceeds_component(network, present, theory["final_size"])]
        conflicts = conflicts or [*theory_against_simulation(theory, simulated)]
    return NetworkAnalysis(degrees, table, simulated, tuple(notes), announce(conflicts))


_FIGURES = (
    "mean_degree", "mean_excess_degree", "r0", "reproduction_number", "outbreak_chance", "final_size",
    "herd_immunity", "contact_fraction", "gathering_limit", "share_removed",
)  # fmt: skip


def _types(r0: Any) -> tuple[np.ndarray, np.ndarray]:
    """R0 and the share of cases, by draw and type."""
    if not isinstance(r0, UndetectedCases):
        values = known_numbers(r0, "R0").reshape(-1, 1)
        return values, np.ones_like(values)
    first, second, detected = (np.ravel(x) for x in np.broadcast_arrays(*r0.r0_by_type, r0.detected))
    return np.stack([first, second], axis=1), np.stack([detected, 1.0 - detected], axis=1)


@program()
def _theory(degrees: Degrees, by_type: Any, shares: Any, contact_fraction: float, gathering_limit: float) -> Any:
    distancing = {"contact_fraction": contact_fraction, "gathering_limit": gathering_limit}

    def one(draw: Any) -> Any:
        r0 = draw[0] @ draw[1]
        limit = degrees.largest_gathering_limit(r0)
        excess = r0.clip(1)
        left = jax.numpy.where(r0 > 0, r0 * degrees.reduction(**distancing), 0)
        sizes = degrees.outbreak_chance(*draw, **distancing), degrees.final_size(r0, **distancing)
        return (
            degrees.mean,
            degrees.mean_excess,
            r0,
            left,
            *sizes,
            1 - 1 / excess,
            excess**-0.5,
            limit,
            degrees.share_removed(limit),
        )

    return jax.lax.map(one, (by_type, shares))


def _simulate(
    network: Network, along: np.ndarray, shares: np.ndarray, present: np.ndarray, runs: int, seed: int
) -> dict[str, float]:
    random = np.random.default_rng(key_from(seed, 1))
    graph = Adjacency.of(network.edges, len(network.people))
    draws = np.linspace(0, len(along) - 1, runs).astype(int)
    sizes = np.array([len(cascade(random, graph, along[draw], shares[draw], present)) for draw in draws])
    large = sizes[sizes > len(present) ** 0.5] / len(present)
    chance = len(large) / runs
    figures = {"outbreak_chance": chance, "outbreak_chance_error": (chance * (1 - chance) / runs) ** 0.5}
    figures["final_size"] = float(large.mean()) if len(large) else 0.0
    return figures | ({"final_size_error": float(large.std(ddof=1) / len(large) ** 0.5)} if len(large) > 1 else {})
