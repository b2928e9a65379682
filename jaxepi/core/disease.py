"""A disease: compartments, flows and roles."""

from collections.abc import Collection, Iterable, Sequence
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
        susceptible: Where everyone starts who starts nowhere else. If several compartments can be infected, by
            default ``S``, or else the one that people reach neither by recovery nor from another of them.
    """

    flows: tuple[Flow, ...]
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    symptomatic: tuple[str, ...]
    recovered: tuple[str, ...]
    dead: tuple[str, ...]
    susceptible: str

    def __init__(
        self,
        *flows: Flow,
        infected: str | Sequence[str] | None = None,
        symptomatic: str | Sequence[str] = (),
        recovered: str | Sequence[str] = (),
        dead: str | Sequence[str] = (),
        susceptible: str | None = None,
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
        at_risk = dict.fromkeys(flow.source for flow in self.infections)
        if susceptible is not None and susceptible not in list(at_risk):
            raise unknown_name("compartment that can be infected", susceptible, at_risk, "susceptible")
        object.__setattr__(self, "susceptible", susceptible or _least_exposed(self))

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

    @cached_property
    def strains(self) -> tuple[tuple[str, ...], ...]:
        """The carriers, in sets between which neither people nor infection pass."""
        found = [{name} for name in self.carriers]
        for flow in self.flows:
            linked = {*dict(flow.branches), *(dict(flow.by) if isinstance(flow, Infection) else [flow.source])}
            if isinstance(flow, Infection) and not flow.by:
                continue
            touched = [strain for strain in found if strain & linked]
            found = [strain for strain in found if strain not in touched] + [set().union(*touched)] * bool(touched)
        ordered = (tuple(name for name in self.carriers if name in strain) for strain in found)
        return tuple(sorted(ordered, key=lambda strain: self.index(strain[0])))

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
        """A copy in which the susceptible are also infected from outside, or by their own group, at these rates."""
        first = min(self.infections, key=lambda flow: (flow.source != self.susceptible, not flow.by))
        more = [Infection(first.source, dict(first.branches), rate=outside, channel="outside")] if outside else []
        if group:
            more.append(Infection(first.source, dict(first.branches), dict(first.by), rate=group, channel="group"))
        return with_flows(self, (*self.flows, *more))

    def __repr__(self) -> str:
        routes = (f"{name} at {edge.flow.rate}" for name, edge in zip(self.edge_names, self.edges, strict=True))
        return f"Disease({', '.join(routes)})"


def with_flows(disease: Disease, flows: Iterable[Flow], susceptible: str | None = None) -> Disease:
    """A disease with the same roles."""
    roles = {role: getattr(disease, role) for role in ROLES}
    return Disease(*flows, **roles, susceptible=susceptible or disease.susceptible)


def suited_to(disease: Disease, initial: Collection[str]) -> Disease:
    """If ``initial`` says how many are susceptible, everyone else starts where the first infection does."""
    first = disease.infections[0].source
    return with_flows(disease, disease.flows, first) if disease.susceptible in initial else disease


def _least_exposed(disease: Disease) -> str:
    at_risk = list(dict.fromkeys(flow.source for flow in disease.infections))

    def history(name: str) -> tuple[bool, ...]:
        origins = {flow.source for flow in disease.flows if name in dict(flow.branches)}
        infected_before = name in (*disease.recovered, *disease.carriers) or not origins.isdisjoint(disease.carriers)
        return name != "S", infected_before, not origins.isdisjoint(at_risk)

    return min(at_risk, key=history)


def _names(coefficients: Iterable[Coefficient]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for name in coefficients if isinstance(name, str) and name != REST))
