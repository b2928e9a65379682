"""The theory of random graphs against the graph at hand."""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy
from jaxtyping import Bool

from jaxepi.binding.network import Network
from jaxepi.core.findings import Finding

_CLEARLY_MORE = 1.1
_FAR_APART = 0.1
_SURE = 4.0


def exceeds_component(network: Network, present: Bool[np.ndarray, " person"], final_size: float) -> Iterator[Finding]:
    """An outbreak that would reach more people than are connected."""
    people = len(network.people)
    edges = network.edges[present[network.edges].all(axis=1)]
    graph = scipy.sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (people, people))
    sizes = np.bincount(scipy.sparse.csgraph.connected_components(graph, directed=False)[1])
    if final_size > _CLEARLY_MORE * sizes.max() / people:
        yield Finding(
            "exceeds-component",
            f"The graph is in {len(sizes):,} separate parts, and the largest connected component has {sizes.max():,} "
            f"of {people:,} people. So one case can infect at most {sizes.max() / people:.1%}, and the theory's final "
            f"size of {final_size:.1%} does not hold, nor its chance of an outbreak.",
            "Add the contacts between the parts, or simulate on the graph itself with --cascades.",
            "final_size",
        )


def theory_against_simulation(theory: Mapping[str, float], simulated: Mapping[str, float]) -> Iterator[Finding]:
    """Figures on which cascades on the graph are far from the theory."""
    for figure in ("outbreak_chance", "final_size"):
        error = simulated.get(f"{figure}_error")
        if error is not None and abs(theory[figure] - simulated[figure]) > _FAR_APART + _SURE * error:
            yield Finding(
                "theory-against-simulation",
                f"The theory's {figure.replace('_', ' ')} is {theory[figure]:.1%}, but cascades on the graph give "
                f"{simulated[figure]:.1%}. The graph has clusters or communities, which the theory leaves out.",
                "Rely on the cascades.",
                figure,
            )
