"""A disease: compartments, flows and roles."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import UnionType
from typing import Any, NamedTuple

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.flows import (
    REST,
    Ageing,
    Birth,
    Coefficient,
    Death,
    Flow,
    Infection,
    Move,
    Transfer,
    Transition,
    altered,
)

MAX_FLOWS = 200
ROLES = ("infected", "symptomatic", "recovered", "dead")

OUTSIDE = -1
"""The source of a birth's edge, and the target of a death's."""

BIRTH, DEATH = "birth", "death"

_STAGE = "#"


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
        *flows: ``Infection``, ``Transition`` and ``Transfer`` objects, and any ``Birth``, ``Death`` and ``Ageing``.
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
        if not all(isinstance(flow, Flow) for flow in flows):
            raise InputError("A disease is made of flows such as Infection and Transition, given one after another.")
        if not any(isinstance(flow, Infection) for flow in flows):
            raise InputError("A disease needs at least one Infection.")
        if len(flows) > MAX_FLOWS:
            raise InputError(f"A disease may have {MAX_FLOWS} flows at most, not {len(flows)}. Use groups instead.")
        routes = [name for flow in flows if isinstance(flow, Move) for name in (flow.source, *dict(flow.branches))]
        names = tuple(dict.fromkeys(routes))
        object.__setattr__(self, "flows", flows)
        object.__setattr__(self, "compartments", names)
        _check_flows(self)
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
        return tuple(edge for flow in self.flows for edge in _edges_of(self, flow))

    def edges_between(self, source: str | Sequence[str], target: str | Sequence[str]) -> tuple[int, ...]:
        """The positions of the edges from some compartments to others. ``"birth"`` and ``"death"`` count as such."""
        sources, targets = ([side] if isinstance(side, str) else list(side) for side in (source, target))
        self.indices(name for name in (*sources, *targets) if name not in (BIRTH, DEATH))
        routes = [name.split(" -> ") for name in self.edge_names]
        found = [index for index, (start, end) in enumerate(routes) if start in sources and end in targets]
        if any(set(names) - {routes[index][side] for index in found} for side, names in enumerate((sources, targets))):
            asked = f"{' or '.join(sources)} -> {' or '.join(targets)}"
            raise unknown_name("flow", asked, dict.fromkeys(self.edge_names))
        return tuple(found)

    @property
    def edge_names(self) -> tuple[str, ...]:
        """Each edge as ``"S -> E"``; or as ``"birth -> S"``, ``"S -> death"`` or ``"S -> next group"``."""
        sources, targets = (*self.compartments, BIRTH), (*self.compartments, DEATH)
        return tuple(
            f"{sources[edge.source]} -> {'next group' if isinstance(edge.flow, Ageing) else targets[edge.target]}"
            for edge in self.edges
        )

    @property
    def infections(self) -> tuple[Infection, ...]:
        """The flows that are infections."""
        return tuple(flow for flow in self.flows if isinstance(flow, Infection))

    @property
    def infectious(self) -> tuple[str, ...]:
        """The compartments that can infect."""
        return tuple(dict.fromkeys(name for flow in self.infections for name in (*dict(flow.by), *flow.reads)))

    @cached_property
    def carriers(self) -> tuple[str, ...]:
        """The compartments whose people are infectious, or can become so without a new infection."""
        found = set(self.infectious)
        transitions = [flow for flow in self.flows if isinstance(flow, Transition | Transfer)]
        while more := {flow.source for flow in transitions if found & dict(flow.branches).keys()} - found:
            found |= more
        found -= {flow.source for flow in self.infections} - set(self.infectious)
        return tuple(name for name in self.compartments if name in found)

    @cached_property
    def strains(self) -> tuple[tuple[str, ...], ...]:
        """The carriers, in sets between which neither people nor infection pass."""
        found = [{name} for name in self.carriers]
        for flow in moves_of(self):
            causes = [*dict(flow.by), *flow.reads] if isinstance(flow, Infection) else [flow.source]
            linked = {*dict(flow.branches), *causes} if causes else set()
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
        noises = [noise_of(flow) or 0.0 for flow in self.flows]
        return _names([*(flow.rate for flow in self.flows), *weights, *self.probabilities, *noises])

    def with_channels(self, *, outside: str | None = None, group: str | Mapping[str, str] | None = None) -> "Disease":
        """A copy in which the susceptible are also infected from outside, or by their own group, at these rates.

        Among people, ``group`` may give a rate for each kind of group: ``{"home": "home", "class": "school"}``.
        """
        first = min(self.infections, key=lambda flow: (flow.source != self.susceptible, not flow.by))
        more = [Infection(first.source, dict(first.branches), rate=outside, channel="outside")] if outside else []
        by_kind: Mapping[Any, str] = group if isinstance(group, Mapping) else {None: group} if group else {}
        for kind, rate in by_kind.items():
            route = first.source, dict(first.branches), dict(first.by)
            more.append(Infection(*route, rate=rate, channel="group", kind=kind))
        return with_flows(self, (*self.flows, *more))

    def __repr__(self) -> str:
        routes = (f"{name} at {edge.flow.rate}" for name, edge in zip(self.edge_names, self.edges, strict=True))
        return f"Disease({', '.join(routes)})"


def moves_of(disease: Disease) -> list[Move]:
    """The flows from one compartment to others."""
    return [flow for flow in disease.flows if isinstance(flow, Move)]


def noise_of(flow: Flow) -> Coefficient | None:
    """A flow's gamma noise, if it has any."""
    return flow.noise if isinstance(flow, Transition | Infection) else None


def has_flow(disease: Disease, kind: type | UnionType) -> bool:
    """Whether any flow is of this kind."""
    return any(isinstance(flow, kind) for flow in disease.flows)


def is_open(disease: Disease) -> bool:
    """Whether the sizes of groups change."""
    return has_flow(disease, Birth | Death | Ageing)


def check_closed(disease: Disease, engine: str) -> None:
    """Refuse the flows that only a population's ``Model`` can have."""
    for flow in disease.flows:
        if not isinstance(flow, Transition | Infection) or flow.noise is not None:
            part = type(flow).__name__ if noise_of(flow) is None else "noise on a flow"
            raise InputError(f"{engine} cannot take {part}. Leave it out of the disease, or use a Model.")


def compartment_of(stage: str) -> str:
    """The compartment to which a stage belongs. A first stage has its compartment's name."""
    return stage.partition(_STAGE)[0]


def stage_name(compartment: str, stage: int) -> str:
    """The name of a stage, counted from 0. No compartment can have it."""
    return f"{compartment}{_STAGE}{stage + 1}" if stage else compartment


def with_flows(disease: Disease, flows: Iterable[Flow], susceptible: str | None = None) -> Disease:
    """A disease with the same roles."""
    roles = {role: getattr(disease, role) for role in ROLES}
    return Disease(*flows, **roles, susceptible=susceptible or disease.susceptible)


def with_contagion_read(disease: Disease, raises: Callable[[Coefficient, str], bool]) -> Disease:
    """The disease, knowing whose presence ``raises`` each rate that is a whole hazard of infection."""
    transitions = [flow for flow in disease.flows if isinstance(flow, Transition)]
    ill = {name for flow in disease.infections for name, _ in flow.branches}
    spared = {*disease.recovered, *disease.dead, *(flow.source for flow in disease.infections)}
    while more := {name for f in transitions if f.source in ill for name, _ in f.branches} - ill - spared:
        ill |= more

    def informed(flow: Flow) -> Flow:
        if not isinstance(flow, Infection) or flow.by:
            return flow
        return altered(flow, reads=tuple(x for x in disease.compartments if x in ill and raises(flow.rate, x)))

    flows = tuple(map(informed, disease.flows))
    if flows == disease.flows:
        return disease
    roles = {role: getattr(disease, role) for role in ROLES} | {"infected": disease.infected or None}
    return Disease(*flows, **roles, susceptible=disease.susceptible)  # type: ignore[arg-type]


def suited_to(disease: Disease, initial: Collection[str]) -> Disease:
    """If ``initial`` says how many are susceptible, everyone else starts where the first infection does."""
    first = disease.infections[0].source
    return with_flows(disease, disease.flows, first) if disease.susceptible in initial else disease


def _check_flows(disease: Disease) -> None:
    disease.indices(disease.infectious)
    staged = [flow.source for flow in disease.flows if isinstance(flow, Transition) and flow.stages > 1]
    for name in {name for name in staged if staged.count(name) > 1}:
        raise InputError(f"Only one transition from {name} can have stages. Give that one branches for its outcomes.")
    for flow in disease.flows:
        disease.indices(flow.among if isinstance(flow, Transfer) else ())
        disease.indices(flow.compartments if isinstance(flow, Death) else ())
        disease.indices(dict(flow.branches) if isinstance(flow, Birth) else ())
    for name in {BIRTH, DEATH} & set(disease.compartments) if is_open(disease) else ():
        raise InputError(f"In an open population, {name!r} stands for the outside. Give the compartment another name.")


def _edges_of(disease: Disease, flow: Flow) -> Iterator[Edge]:
    living = [name for name in disease.compartments if name not in disease.dead]
    if isinstance(flow, Death):
        yield from (Edge(flow, source, OUTSIDE, 1.0) for source in disease.indices(flow.compartments or living))
    elif isinstance(flow, Ageing):
        yield from (Edge(flow, source, source, 1.0) for source in disease.indices(living))
    else:
        source = OUTSIDE if isinstance(flow, Birth) else disease.index(flow.source)
        yield from (Edge(flow, source, disease.index(target), share) for target, share in flow.branches)


def _least_exposed(disease: Disease) -> str:
    at_risk = list(dict.fromkeys(flow.source for flow in disease.infections))

    def history(name: str) -> tuple[bool, ...]:
        origins = {flow.source for flow in moves_of(disease) if name in dict(flow.branches)}
        infected_before = name in (*disease.recovered, *disease.carriers) or not origins.isdisjoint(disease.carriers)
        return name != "S", infected_before, not origins.isdisjoint(at_risk)

    return min(at_risk, key=history)


def _names(coefficients: Iterable[Coefficient]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for name in coefficients if isinstance(name, str) and name != REST))
