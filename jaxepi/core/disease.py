"""A disease: compartments, flows and roles."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.flows import REST, Coefficient, Flow, Infection, Transition

MAX_FLOWS = 200
ROLES = ("infected", "symptomatic", "recovered", "dead")


class Edge(NamedTuple):
    """One branch of one flow. Engines count the people who move along each edge."""

    flow: Flow
    source: int
    target: int
    share: Coefficient


@dataclass(frozen=True, init=False, repr=False)
class Disease:
    """Compartments and the flows between them. Every engine is derived from this alone.

    Compartments are ordered as the flows first mention them. A disease is hashable, so it can be a
    static argument of ``jax.jit``.

    Args:
        *flows: ``Infection`` and ``Transition`` objects.
        infected: The compartments of infected people. By default, those that are or will be infectious.
        symptomatic: The compartments whose people show symptoms.
        recovered: The compartments of people who have recovered.
        dead: The compartments of the dead.
    """

    flows: tuple[Flow, ...]
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    symptomatic: tuple[str, ...]
    recovered: tuple[str, ...]
    dead: tuple[str, ...]

    def __init__(
        self,
        *flows: Flow,
        infected: str | Sequence[str] | None = None,
        symptomatic: str | Sequence[str] = (),
        recovered: str | Sequence[str] = (),
        dead: str | Sequence[str] = (),
    ) -> None:
        if not all(isinstance(flow, Transition | Infection) for flow in flows):
            raise InputError("A disease is made of Infection and Transition objects, given one after another.")
        if not any(isinstance(flow, Infection) for flow in flows):
            raise InputError("A disease needs at least one Infection.")
        if len(flows) > MAX_FLOWS:
            raise InputError(f"A disease may have {MAX_FLOWS} flows at most, not {len(flows)}. Use groups instead.")
        names = tuple(dict.fromkeys(name for flow in flows for name in (flow.source, *dict(flow.branches))))
        object.__setattr__(self, "flows", flows)
        object.__setattr__(self, "compartments", names)
        for name in self.infectious:
            self.index(name)
        given = (self.carriers if infected is None else infected, symptomatic, recovered, dead)
        for role, members in zip(ROLES, given, strict=True):
            indices = self.indices(members)
            object.__setattr__(self, role, tuple(names[index] for index in sorted(set(indices))))

    def index(self, compartment: str) -> int:
        """The position of a compartment in every state array."""
        if compartment not in self.compartments:
            raise unknown_name("compartment", compartment, self.compartments)
        return self.compartments.index(compartment)

    def indices(self, compartments: str | Iterable[str]) -> tuple[int, ...]:
        """The positions of one compartment or several."""
        return tuple(map(self.index, [compartments] if isinstance(compartments, str) else compartments))

    @cached_property
    def edges(self) -> tuple[Edge, ...]:
        """Every branch of every flow, in the order of every flow array."""
        return tuple(
            Edge(flow, self.index(flow.source), self.index(target), share)
            for flow in self.flows
            for target, share in flow.branches
        )

    def edges_between(self, source: str, target: str) -> tuple[int, ...]:
        """The positions of the edges from one compartment to another."""
        route = (self.index(source), self.index(target))
        found = tuple(index for index, edge in enumerate(self.edges) if (edge.source, edge.target) == route)
        if not found:
            raise unknown_name("flow", f"{source} -> {target}", dict.fromkeys(self.edge_names))
        return found

    @property
    def edge_names(self) -> tuple[str, ...]:
        """Each edge as ``"S -> E"``."""
        return tuple(f"{edge.flow.source} -> {self.compartments[edge.target]}" for edge in self.edges)

    @property
    def infections(self) -> tuple[Infection, ...]:
        """The flows that are infections."""
        return tuple(flow for flow in self.flows if isinstance(flow, Infection))

    @property
    def susceptible(self) -> str:
        """The source of the first infection. It holds everyone who starts nowhere else."""
        return self.infections[0].source

    @property
    def infectious(self) -> tuple[str, ...]:
        """The compartments that can infect."""
        return tuple(dict.fromkeys(name for flow in self.infections for name, _ in flow.by))

    @cached_property
    def carriers(self) -> tuple[str, ...]:
        """The compartments whose people are infectious, or can become so without a new infection."""
        found = set(self.infectious)
        transitions = [flow for flow in self.flows if isinstance(flow, Transition)]
        while more := {flow.source for flow in transitions if found & dict(flow.branches).keys()} - found:
            found |= more
        found -= {flow.source for flow in self.infections} - set(self.infectious)
        return tuple(name for name in self.compartments if name in found)

    @property
    def probabilities(self) -> tuple[str, ...]:
        """The parameters that are probabilities of branches."""
        return _names(edge.share for edge in self.edges)

    @property
    def parameters(self) -> tuple[str, ...]:
        """Every name that the flows look up."""
        weights = [weight for flow in self.infections for _, weight in flow.by]
        return _names([*(flow.rate for flow in self.flows), *weights, *self.probabilities])

    def with_channels(self, *, outside: str | None = None, group: str | None = None) -> "Disease":
        """A copy whose first infection can also come from outside, or from one's own group, at these named rates."""
        first = self.infections[0]
        more = [Infection(first.source, dict(first.branches), rate=outside, channel="outside")] if outside else []
        if group:
            more.append(Infection(first.source, dict(first.branches), dict(first.by), rate=group, channel="group"))
        return Disease(*self.flows, *more, **{role: getattr(self, role) for role in ROLES})

    def __repr__(self) -> str:
        routes = (f"{name} at {edge.flow.rate}" for name, edge in zip(self.edge_names, self.edges, strict=True))
        return f"Disease({', '.join(routes)})"


def _names(coefficients: Iterable[Coefficient]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for name in coefficients if isinstance(name, str) and name != REST))
