"""Whole models as plain data. ``Model`` and ``PeopleModel`` add the methods that need other floors."""

import inspect
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxepi.core.disease import Disease, suited_to
from jaxepi.core.errors import InputError, announce, listing, unknown_name
from jaxepi.core.mixing import Gravity
from jaxepi.core.observations import Observation
from jaxepi.core.person_parts import PLACE_DECAY, TEST_KINDS, Assay, PerPerson, person_level
from jaxepi.core.randomness import Stepping, TransmissionNoise
from jaxepi.core.rates import Constant, Parameter, Scalar, Time


@dataclass(eq=False, repr=False)
class PopulationDescription:
    """The arguments of ``Model``, with its groups in order."""

    disease: Disease
    groups: tuple[str, ...] | None
    population: Float[np.ndarray, " group"]
    coordinates: Float[np.ndarray, "group 2"] | None
    parameters: dict[str, Parameter]
    initial: dict[str, Constant]
    observe: dict[str, Observation]
    mixing: Scalar | Sequence[Sequence[float]] | Gravity | None
    noise: TransmissionNoise | None
    stepping: Stepping | None
    start: Time | None
    notes: tuple[str, ...]

    def __post_init__(self) -> None:
        if not isinstance(self.noise, TransmissionNoise | None) or not isinstance(self.stepping, Stepping | None):
            raise InputError("noise must be a TransmissionNoise, and stepping a Stepping.")
        self.disease = suited_to(self.disease, self.initial)
        check_parameters(self.parameters, self.disease.parameters)


@dataclass(frozen=True, eq=False, repr=False)
class PeopleDescription:
    """The arguments of ``PeopleModel``."""

    disease: Disease
    parameters: Mapping[str, Constant | PerPerson] = field(kw_only=True)
    initial: Mapping[str, Constant | PerPerson | Collection[Hashable]] = field(kw_only=True, default_factory=dict)
    symptoms: Mapping[str, Mapping[Any, Scalar]] = field(kw_only=True, default_factory=dict)
    assays: Assay | Mapping[str, Assay] = field(kw_only=True, default_factory=dict)
    notes: Sequence[str] = field(kw_only=True, default=())

    def __post_init__(self) -> None:
        if not isinstance(self.disease, Disease) or len(self.disease.compartments) > 100:
            raise InputError(
                f"Expected a Disease of up to 100 compartments, such as catalogue.seir(), not {self.disease!r}."
            )
        object.__setattr__(self, "disease", suited_to(self.disease, self.initial))
        needed = person_level(self.disease).parameters
        for name in self.parameters.keys() - {*needed, PLACE_DECAY}:
            if f"{name}_per_contact" in needed:
                raise InputError(
                    f"{name} is a population's rate. Among people give {name}_per_contact, the hazard from one contact."
                )
        check_parameters(self.parameters, needed, [PLACE_DECAY])
        for name, chance in self.initial.items():
            if type(chance) is int and chance == 1:
                note = (
                    f"initial is a chance for each person, so everyone starts as {name}. For one person, "
                    "list their name."
                )
                announce([note], stacklevel=3)
        given = self.assays if isinstance(self.assays, Mapping) else {"infection": self.assays}
        if not all(isinstance(assay, Assay) for assay in given.values()):
            raise InputError("assays is an Assay, or a dict of them by kind of test.")
        object.__setattr__(self, "assays", dict.fromkeys(TEST_KINDS, Assay()) | dict(given))
        for kind in given.keys() - set(TEST_KINDS):
            raise unknown_name("kind of test", kind, TEST_KINDS)
        if not all(isinstance(chances, Mapping) for chances in self.symptoms.values()):
            raise InputError(
                "Each symptom needs its chances by compartment, such as {'fever': {'I': 0.9, 'rest': 0.05}}."
            )

    def assay(self, kind: str) -> Assay:
        """The assay of one kind of test."""
        return self.assays if isinstance(self.assays, Assay) else self.assays[kind]


def check_parameters(given: Collection[str], needed: Sequence[str], optional: Collection[str] = ()) -> None:
    """Refuse a parameter that is misspelt or absent."""
    for name in set(given) - {*needed, *optional}:
        raise unknown_name("parameter", name, needed)
    if absent := [name for name in needed if name not in given]:
        raise InputError(f"The model needs a value or prior for {listing(absent)}.")


def with_merged_parameters(model: Any, changes: dict[str, Any]) -> dict[str, Any]:
    """The changes of a model's ``replace``, with the parameters that stay. A new disease keeps only its own."""
    accepted = inspect.signature(type(model)).parameters
    for name in changes.keys() - accepted.keys():
        if name in model.parameters:
            raise InputError(f"{name} is a parameter. Give it as parameters={{{name!r}: ...}}.")
        raise unknown_name("argument", name, accepted)
    kept = dict(model.parameters)
    if isinstance(disease := changes.get("disease"), Disease):
        own = {*disease.parameters, *person_level(disease).parameters}
        unused = {*model.disease.parameters, *person_level(model.disease).parameters} - own
        kept = {name: value for name, value in kept.items() if name not in unused}
    return changes | {"parameters": kept | dict(changes.get("parameters", {}))}
