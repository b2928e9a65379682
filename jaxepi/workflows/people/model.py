"""A disease among individual people, with its parameters and how it shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jaxepi.core.disease import Disease, suited_to
from jaxepi.core.errors import InputError, announce, listing, unknown_name
from jaxepi.core.person_parts import TEST_KINDS, Assay, person_level
from jaxepi.core.rates import Parameter
from jaxepi.models.people.chains import PLACE_DECAY
from jaxepi.workflows.arguments import with_merged_parameters


@dataclass(frozen=True, eq=False, repr=False)
class PeopleModel:
    """Everything needed to simulate or infer an epidemic on ``Contacts``.

    Args:
        disease: The compartments and flows. A transmission rate ``beta`` is called ``beta_per_contact`` here.
        parameters: Hazards per day: a number, a prior, a dict by group or by person, one value per person,
            ``PerGroup`` or ``PerPerson``. ``place_decay`` is how fast a place's contamination fades.
        initial: By compartment, or ``"infected"`` for all infected stages alike: the chance of starting there, in any
            of those forms, or a list of the people who do. Everyone else is susceptible.
        symptoms: For each symptom, its chance by compartment, as a number or prior. A key may be a tuple of
            compartments that share one value, or ``"rest"``. Compartments that are left out never show it.
        assays: An ``Assay`` for infection tests, or one for each of ``"infection"``, ``"recovery"`` and ``"surface"``.
            Those left out have ``Assay``'s defaults, and the attribute holds all three by kind.
        notes: Assumptions to list in reports.
    """

    disease: Disease
    parameters: Mapping[str, Parameter] = field(kw_only=True)
    initial: Mapping[str, Parameter] = field(kw_only=True, default_factory=dict)
    symptoms: Mapping[str, Mapping[Any, Parameter]] = field(kw_only=True, default_factory=dict)
    assays: Any = field(kw_only=True, default_factory=dict)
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
            raise unknown_name("parameter", name, needed)
        if absent := [name for name in needed if name not in self.parameters]:
            raise InputError(f"The model needs a value or prior for {listing(absent)}.")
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
        for kind in self.assays.keys() - set(TEST_KINDS):
            raise unknown_name("kind of test", kind, TEST_KINDS)
        if not all(isinstance(chances, Mapping) for chances in self.symptoms.values()):
            raise InputError(
                "Each symptom needs its chances by compartment, such as {'fever': {'I': 0.9, 'rest': 0.05}}."
            )

    def replace(self, **changes: Any) -> "PeopleModel":
        """A copy with some arguments changed. ``parameters`` are merged with the present ones."""
        return replace(self, **with_merged_parameters(self, changes))

    def __repr__(self) -> str:
        return f"PeopleModel({'-'.join(self.disease.compartments)}, symptoms: {listing(self.symptoms) or 'none'})"
