"""The independent cascade with several types of case, on an actual graph.

Only the few edges that would transmit are drawn, and SciPy searches those. The work then follows the size of
the graph times the chance of transmission; array code would pay for every edge in every generation.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import breadth_first_order


class Adjacency(NamedTuple):
    """Each edge in both directions, sorted by source."""

    sources: Int[np.ndarray, " arc"]
    targets: Int[np.ndarray, " arc"]
    nodes: int

    @staticmethod
    def of(edges: Int[np.ndarray, "edge 2"], nodes: int) -> "Adjacency":
        """From undirected edges."""
        ends = (np.concatenate(edges.T), np.concatenate(edges.T[::-1]))
        matrix = scipy.sparse.csr_array((np.ones(2 * len(edges), bool), ends), (nodes, nodes)).tocoo()
        return Adjacency(matrix.row, matrix.col, nodes)


def cascade(
    random: np.random.Generator,
    graph: Adjacency,
    propagation: Float[np.ndarray, " type"],
    shares: Float[np.ndarray, " type"],
    present: Bool[np.ndarray, " node"],
) -> Int[np.ndarray, " infected"]:
    """Everyone infected from one random person. People who are not ``present`` neither catch nor pass it on."""
    first = random.integers(graph.nodes)
    most = propagation.max()
    if not present[first] or most == 0:
        return np.array([first] if present[first] else [], int)
    arcs = _successes(random, len(graph.sources), most)
    sources, targets = graph.sources[arcs], graph.targets[arcs]
    keep = present[targets]
    if len(propagation) > 1:
        types = np.searchsorted(np.cumsum(shares[:-1]), random.random(graph.nodes))
        keep &= random.random(len(arcs)) * most < propagation[types[sources]]
    starts = np.concatenate([[0], np.cumsum(np.bincount(sources[keep], minlength=graph.nodes))]).astype(targets.dtype)
    transmitting = scipy.sparse.csr_array((np.ones(keep.sum()), targets[keep], starts), (graph.nodes, graph.nodes))
    return breadth_first_order(transmitting, first, return_predecessors=False)


def _successes(random: np.random.Generator, trials: int, chance: float) -> np.ndarray:
    """The positions of successes among independent trials, from the gaps between them."""
    positions = np.array([-1])
    while positions[-1] < trials:
        gaps = np.minimum(random.geometric(chance, int(1.02 * trials * chance) + 100), trials + 1)
        positions = np.concatenate([positions, positions[-1] + np.cumsum(gaps)])
    return positions[1 : np.searchsorted(positions, trials)]
