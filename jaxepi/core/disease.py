"""A disease: compartments, flows and roles."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import UnionType
from typing import Any, NamedTuple

from jaxepi.core import life_cycle as cycles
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
        infected: The compartments of infected people. By default, those that are or will be infectious, but for
            those of a vector or a reservoir.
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
        for role, members in {"symptomatic": symptomatic, "recovered": recovered, "dead": dead}.items():
            object.__setattr__(self, role, _in_order(self, members))
        at_risk = cycles.infection_sources(flows)
        if susceptible is not None and susceptible not in at_risk:
            raise unknown_name("compartment that can be infected", susceptible, at_risk, "susceptible")
        object.__setattr__(self, "susceptible", susceptible or cycles.least_exposed(flows, names, self.recovered))
        object.__setattr__(self, "infected", _usual_infected(self) if infected is None else _in_order(self, infected))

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
        return cycles.infectious_in(self.flows)

    @property
    def carriers(self) -> tuple[str, ...]:
        """The compartments of any species or reservoir that can infect, or lead to that without a new infection."""
        return life_cycle(self).carriers

    @property
    def strains(self) -> tuple[tuple[str, ...], ...]:
        """The carriers, in sets between which neither people nor infection pass."""
        return life_cycle(self).strains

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


_life_cycle_of = lru_cache(maxsize=256)(cycles.life_cycle_of)


def life_cycle(disease: Disease) -> cycles.LifeCycle:
    """Its species and carriers, and the flows by which those multiply."""
    return _life_cycle_of(disease.flows, disease.compartments, disease.susceptible, disease.recovered, disease.dead)


def people_in(disease: Disease) -> tuple[str, ...]:
    """The compartments of every species that has some of the ``infected``."""
    species = life_cycle(disease).species
    people = [members for members in species if not set(members).isdisjoint(disease.infected)] or species[:1]
    return tuple(name for members in people for name in members)


def infection_edges(disease: Disease) -> tuple[int, ...]:
    """The edges along which people are infected. Exposure that only boosts immunity, or quarantines, is not one."""
    cycle = life_cycle(disease)
    susceptible = set(dict(cycle.homes).values())
    infected = {*disease.infected, *cycle.carriers}
    outcomes = cycles.reached_from(disease.flows, infected, avoiding=susceptible)

    def infects(edge: Edge) -> bool:
        flow, target = edge.flow, disease.compartments[edge.target]
        if not (isinstance(flow, Infection) or flow in cycle.infections):
            return False
        if disease.compartments[edge.source] not in people_in(disease):
            return False
        if target in infected or not disease.infected:
            return True
        # A branch that infects no one else is an infection still, if it ends where the others do.
        beside_others = disease.compartments[edge.source] in susceptible or infected & set(cycles.targets_of(flow))
        return bool(beside_others and outcomes & cycles.reached_from(disease.flows, [target], avoiding=susceptible))

    return tuple(index for index, edge in enumerate(disease.edges) if infects(edge))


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
    """A disease with the same roles. If its infected followed from its flows, they follow from the new ones."""
    roles: dict[str, Any] = {role: getattr(disease, role) for role in ROLES}
    if disease.infected == _usual_infected(disease):
        roles["infected"] = None
    return Disease(*flows, **roles, susceptible=susceptible or disease.susceptible)


def suited_to(disease: Disease, initial: Collection[str]) -> Disease:
    """If ``initial`` says how many are susceptible, everyone else starts where the first infection does."""
    first = disease.infections[0].source
    return with_flows(disease, disease.flows, first) if disease.susceptible in initial else disease


def _in_order(disease: Disease, compartments: str | Iterable[str]) -> tuple[str, ...]:
    return tuple(disease.compartments[index] for index in sorted(set(disease.indices(compartments))))


def _hosts(disease: Disease) -> set[str]:
    """A guess at which species are people: the likeliest, and any that are born with it or live just as it does."""
    cycle = life_cycle(disease)
    moves = moves_of(disease)
    species = [set(members) for members in cycle.species if members[0] in dict(cycle.homes)]

    def is_declared(members: set[str]) -> bool:
        return not members.isdisjoint((*disease.recovered, *disease.symptomatic))

    def recovers(members: set[str]) -> bool:
        exits = (cycles.targets_of(move) for move in moves if move.source in members & set(cycle.carriers))
        return any(set(targets) - {*cycle.carriers, *disease.dead} for targets in exits) or members.isdisjoint(
            cycle.carriers
        )

    def course(members: set[str]) -> list[tuple[Any, ...]]:
        """Its moves without their names, and which flows of death it has."""
        own = [move for move in moves if move.source in members]
        shape = sorted((type(move).__name__, len(move.branches), move.source in cycle.carriers) for move in own)
        deaths = [flow for flow in disease.flows if isinstance(flow, Death)]
        return [*shape, *((flow,) for flow in deaths if members & set(flow.compartments or members))]

    hosts = max(species, key=lambda members: (is_declared(members), "S" in members, recovers(members)))
    births = [set(cycles.targets_of(flow)) for flow in disease.flows if isinstance(flow, Birth)]
    born_with = set[str]().union(*(targets for targets in births if targets & hosts))
    kin = (
        members
        for members in species
        if is_declared(members) or members & born_with or course(members) == course(hosts)
    )
    return hosts.union(*kin)


def ill_in(disease: Disease) -> set[str]:
    """Where people are from their infection until they have recovered, died or are at risk again."""
    return cycles.reached_from(disease.flows, cycles.infection_targets(disease.flows), avoiding=_spared(disease))


def _spared(disease: Disease) -> set[str]:
    return {*disease.recovered, *disease.dead, *cycles.infection_sources(disease.flows)}


def _usual_infected(disease: Disease) -> tuple[str, ...]:
    """The hosts who carry the infection; or where hosts are a dead end, those who are passing through it."""
    hosts = _hosts(disease)
    if carriers := hosts & set(disease.carriers):
        return _in_order(disease, carriers)
    ill = ill_in(disease) - _spared(disease)
    return _in_order(disease, hosts & ill & {move.source for move in moves_of(disease)})


def _check_flows(disease: Disease) -> None:
    disease.indices(disease.infectious)
    staged = [flow.source for flow in disease.flows if isinstance(flow, Transition) and flow.stages > 1]
    repeated = sorted({name for name in staged if staged.count(name) > 1}, key=str)
    if repeated:
        name = repeated[0]
        raise InputError(f"Only one transition from {name} can have stages. Give that one branches for its outcomes.")
    for flow in disease.flows:
        disease.indices(flow.among if isinstance(flow, Transfer) else ())
        disease.indices(flow.compartments if isinstance(flow, Death) else ())
        disease.indices(dict(flow.branches) if isinstance(flow, Birth) else ())
    reserved = sorted({BIRTH, DEATH} & set(disease.compartments) if is_open(disease) else (), key=str)
    if reserved:
        name = reserved[0]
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


def _names(coefficients: Iterable[Coefficient]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for name in coefficients if isinstance(name, str) and name != REST))
