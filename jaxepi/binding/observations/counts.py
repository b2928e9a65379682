"""Counts of the people who move between compartments, or who are in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxepi.binding.observations.base import Observation, either
from jaxepi.binding.observations.slot import StreamSlot
from jaxepi.core.errors import InputError
from jaxepi.core.flows import Names
from jaxepi.models.population.quantities import Quantity


@dataclass(frozen=True)
class Incidence(Observation):
    """Counts of the people who moved from ``source`` to ``target`` in each period, such as new cases.

    Either may list several compartments, and every flow between them is added up. In an open population,
    ``"birth"`` is a source and ``"death"`` a target. See ``Observation`` for the keyword arguments.
    """

    source: str | Sequence[str]
    target: str | Sequence[str]

    tag = "incidence"
    settings = ("source", "target")
    tracks_epidemic = True

    def quantity(self, slot: StreamSlot) -> Quantity:
        return slot.flows(self.source, self.target)

    def describe(self) -> str:
        return f"counts people moving from {either(self.source)} to {either(self.target)}"

    def counts_each_once(self) -> bool:
        return isinstance(self.source, str)

    @classmethod
    def to_table(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        return super().to_table(arguments) | {"incidence": [arguments["source"], arguments["target"]]}

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> dict[str, Any]:
        match table["incidence"]:
            case [str() | [str(), *_] as source, str() | [str(), *_] as target]:
                return super().from_table({**table, "incidence": {"source": source, "target": target}})
        raise InputError('give incidence = ["from", "to"], where either may be a list of compartments.')


@dataclass(frozen=True)
class Prevalence(Observation):
    """Counts of the people in one compartment or several at the end of each date, such as beds in use.

    See ``Observation`` for the keyword arguments.
    """

    compartments: str | Sequence[str]

    tag = "prevalence"
    settings = ("compartments",)
    tracks_epidemic = True

    def quantity(self, slot: StreamSlot) -> Quantity:
        return slot.people_in(self.compartments)

    def describe(self) -> str:
        return f"counts people in {either(self.compartments)} at the end of each date"

    def of_one_day(self) -> bool:
        return True

    def counted_compartments(self) -> Names:
        return self.compartments

    @classmethod
    def to_table(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        return super().to_table(arguments) | {"prevalence": arguments["compartments"]}

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> dict[str, Any]:
        match table["prevalence"]:
            case str() | [_, *_] as compartments:
                return super().from_table({**table, "prevalence": {"compartments": compartments}})
        raise InputError('give prevalence = "compartment", or a list of them.')
