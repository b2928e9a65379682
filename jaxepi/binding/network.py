"""A static graph, for ``analyse_network``."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from jaxepi.core.findings import announce
from jaxepi.data.networks.edges import read_edges
from jaxepi.data.people.contacts import Contacts
from jaxepi.data.tables.table import Source
from jaxepi.models.network.degrees import Degrees

Graph: TypeAlias = Source | Contacts | np.ndarray | scipy.sparse.sparray | Iterable[Any]
"""A table of edges, an adjacency matrix, pairs of nodes, or a networkx graph."""


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A static, undirected graph. ``read_network`` makes these.

    Attributes:
        people: Each node's own name.
        edges: Pairs of positions in ``people``, each once.
        notes: What was assumed or left out in reading it.
    """

    people: np.ndarray
    edges: np.ndarray
    notes: tuple[str, ...] = ()

    @cached_property
    def degree_sequence(self) -> np.ndarray:
        """Each node's number of neighbours."""
        return np.bincount(self.edges.ravel(), minlength=len(self.people))

    @cached_property
    def degrees(self) -> Degrees:
        """Their distribution."""
        return Degrees.from_sequence(self.degree_sequence)

    def __repr__(self) -> str:
        return f"Network({len(self.people):,} nodes, {len(self.edges):,} edges)"


def read_network(
    source: Graph, *, columns: Sequence[str] | None = None, encoding: str | None = None, sheet: str | None = None
) -> Network:
    """Read an edge list, pairs of nodes, an adjacency matrix, a networkx graph, or ``Contacts`` over all their days.

    Loops and repeated edges are left out, with a warning.

    Args:
        source: In a file, lines that start with # or % are comments, and the header is optional.
        columns: The two columns of nodes, by name or, with no header, by number from 1.
        encoding: The text encoding.
        sheet: The sheet of a workbook.
    """
    network = Network(*read_edges(source, columns=columns, encoding=encoding, sheet=sheet))
    announce(network.notes)
    return network
