"""Lay a ``PeopleModel`` out on a contact log and its evidence."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import xarray as xr

from jaxepi.binding.bound import Bound
from jaxepi.binding.parameters.builder import ValueBuilder
from jaxepi.binding.people.records import Records, evidence_of, signs_of
from jaxepi.binding.people.venues import groups_by_kind, surroundings
from jaxepi.binding.timeline import Timeline
from jaxepi.core.contact_arrays import Surroundings
from jaxepi.core.descriptions import PeopleDescription
from jaxepi.core.disease import Disease, compartment_of
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.person_parts import (
    CHANCE_PRIORS,
    EFFICACY,
    ONSET_LISTED,
    PLACE_DECAY,
    TEST_KINDS,
    TESTED_ANYWAY,
    TESTED_IF_ILL,
    in_each_kind,
    person_level,
)
from jaxepi.core.rates import Scalar
from jaxepi.core.stages import owners, staged, stages_of
from jaxepi.data.people.contact_reader import as_contacts
from jaxepi.data.people.contacts import Contacts, partition
from jaxepi.data.people.onsets import Onsets
from jaxepi.data.people.symptoms import Symptoms
from jaxepi.data.people.tests import Tests
from jaxepi.data.tables.table import Source
from jaxepi.models.parameters import Value
from jaxepi.models.people.arrays import PeopleArrays
from jaxepi.models.people.evidence import Evidence
from jaxepi.models.people.joint import ASKED, ByGroup, PeopleJoint
from jaxepi.models.population.compartments import by_compartment

DEFAULT_PLACE_DECAY = 1.0


@dataclass(frozen=True, kw_only=True)
class BoundPeople(Bound):
    """A model on a contact log and its evidence. ``chances`` are the parameters that only those records call for."""

    joint: PeopleJoint
    model: PeopleDescription
    contacts: Contacts
    symptoms: Symptoms | None
    tests: Tests | None
    onsets: Onsets | None
    chances: dict[str, Any]
    around: Surroundings
    evidence: Evidence

    @property
    def arrays(self) -> PeopleArrays:
        return PeopleArrays(self.joint, self.around, self.evidence)

    @property
    def is_person(self) -> np.ndarray:
        """Which nodes are people, not places."""
        return np.ones(self.around.people, bool) if self.around.places is None else ~np.asarray(self.around.places)

    def probabilities(self, array: Any, days: Any = None) -> xr.DataArray:
        """Label chances by (day, stage, person), as those of compartments."""
        chances = by_compartment(self.joint.disease, np.asarray(array))
        return self.by_date(chances, days, compartment=self.model.disease.compartments)

    def states(self, array: Any) -> xr.DataArray:
        """Label stages by (day, person), as positions in the compartments."""
        return self.by_date(np.array(owners(self.joint.disease), np.int8)[np.asarray(array)])

    def infected(self, probabilities: xr.DataArray) -> xr.DataArray:
        """The chance of being infected, from that of each compartment."""
        stages = probabilities.sel(compartment=list(self.model.disease.infected))
        return stages.sum("compartment").clip(0, 1).rename("p_infected")


def paper_diffusion(disease: Disease) -> dict[str, Scalar]:
    """The coefficients of Ubaru et al."""
    return dict.fromkeys((disease.susceptible, *disease.infected), 0.1) | dict.fromkeys(disease.symptomatic, 0.25)


def bind_people(
    model: PeopleDescription,
    contacts: Contacts | Source,
    symptoms: Symptoms | Source | None = None,
    tests: Tests | Source | None = None,
    diffusion: Mapping[str, Scalar] | None = None,
    onsets: Onsets | Source | None = None,
) -> BoundPeople:
    """Check everything, and make the arrays."""
    if not isinstance(model, PeopleDescription):
        raise InputError("Expected a PeopleModel, and Contacts such as those from read_contacts.")
    contacts = as_contacts(contacts)
    records = Records.of(contacts, symptoms, tests, onsets)
    build = _PersonValues(None, None, people=len(contacts.people), contacts=contacts)
    disease = staged(in_each_kind(person_level(model.disease), groups_by_kind(contacts)))
    signs, protection = signs_of(model, contacts, records), contacts.protection
    called_for = {
        TESTED_IF_ILL: ASKED in signs,
        TESTED_ANYWAY: ASKED in signs,
        ONSET_LISTED: records.onsets is not None,
        EFFICACY: protection is not None and not protection.known,
    }
    chances = {
        name: model.parameters.get(name, dist.Beta(*CHANCE_PRIORS[name])) for name, used in called_for.items() if used
    }
    rates = {
        name: build.constant(value, name, 1 if name in disease.probabilities else math.inf)
        for name, value in {PLACE_DECAY: DEFAULT_PLACE_DECAY, **model.parameters}.items()
        if name in disease.parameters or name not in CHANCE_PRIORS
    }
    rates |= {name: build.shared.constant(value, name, 1) for name, value in chances.items()}
    starts = {name: disease.infected if name == "infected" else (name,) for name in model.initial}
    initial = [
        build.constant(build.chosen(value, name), f"initial_{name}", 1, absent=0.0)
        for name, value in model.initial.items()
    ]
    shown = [_symptom(model, name, build.shared) for name in model.symptoms]
    assays = [
        tuple(
            build.shared.constant(getattr(model.assay(kind), part), f"{kind}_{part}", 1)
            for part in ("sensitivity", "specificity")
        )
        for kind in TEST_KINDS
    ]
    if not isinstance(diffusion, Mapping | None):
        raise InputError(f"Give diffusion by compartment, as in {{'I': 0.25}}, not as {diffusion!r}.")
    model.disease.indices(diffusion or ())
    joint = PeopleJoint(
        disease=disease,
        people=len(contacts.people),
        rates=rates,
        initial=tuple(initial),
        initial_in=tuple(disease.indices(names) for names in starts.values()),
        symptoms=tuple(tuple(parts.values()) for parts in shown),
        symptoms_in=tuple(tuple(parts) for parts in shown),
        assays=tuple((sensitivity, specificity) for sensitivity, specificity in assays),
        diffusion=(
            tuple(
                build.shared.constant((diffusion or {}).get(compartment_of(name), 0.0), f"diffusion_{name}")
                for name in disease.compartments
            )
        ),
        signs=tuple(signs),
        protection=protection and np.pad(protection.shares, (0, len(contacts.people) - len(protection.shares))),
    )
    return BoundPeople(
        joint=joint,
        timeline=Timeline(contacts.first_day, contacts.dated, contacts.days),
        members=("person", np.fromiter(contacts.people, object)),
        dims=build.shared.dims,
        coords={"group": list(contacts.groups), "person": list(contacts.positions)},
        model=model,
        contacts=contacts,
        **records._asdict(),
        chances=chances,
        around=surroundings(disease, contacts, records.tests),
        evidence=evidence_of(model, contacts, records, list(signs.values())),
    )


def names_people(parameter: Any) -> bool:
    """Whether an initial value lists people, and not chances."""
    listed = isinstance(parameter, list | tuple | set | range | str)
    return listed and not any(isinstance(item, float | dist.Distribution | jax.Array) for item in parameter)


@dataclass(kw_only=True)
class _PersonValues(ValueBuilder):
    """Builds values that are shared, by group or by person, as one for each person."""

    contacts: Contacts

    @property
    def shared(self) -> ValueBuilder:
        return ValueBuilder(None, None, self.dims, one_for_all=True)

    def constant(self, parameter: Any, name: str, most: float = math.inf, absent: Any = None, **site: Any) -> Value:
        contacts, across = self.contacts, getattr(parameter, "across", None)
        if across == "person":
            return super().constant(parameter, name, most)
        keys = {str(key) for key, _ in parameter.items()} if hasattr(parameter, "items") else None
        shape = _shape_of(parameter)
        if keys is None and not shape and across is None:
            return self.shared.constant(parameter, name, most)
        by_group = across == "group" or (keys <= contacts.groups.keys() if keys else shape == (len(contacts.groups),))
        if by_group and (keys or shape != (len(contacts.people),)):
            group_of = partition(contacts)
            groups = ValueBuilder(tuple(contacts.groups), None, self.dims, people=self.people)
            return ByGroup(groups.constant(parameter, name, most, absent), group_of)
        unknown = sorted((keys or set()) - contacts.positions.keys())
        if unknown:
            raise unknown_name("person or group", unknown[0], [*contacts.groups, *contacts.positions], name)
        value = ValueBuilder(tuple(contacts.positions), None, self.dims).constant(parameter, name, most, absent)
        if name in self.dims:
            self.dims[name] = ("person",)
        return value

    def chosen(self, parameter: Any, name: str) -> Any:
        """A list of people as chances of 1 and 0."""
        if not names_people(parameter):
            return parameter
        chances = np.zeros(len(self.contacts.people))
        for person in [parameter] if isinstance(parameter, str) else parameter:
            if str(person) not in self.contacts.positions:
                raise unknown_name("person", str(person), self.contacts.positions, f"initial {name}")
            chances[self.contacts.positions[str(person)]] = 1
        return chances


def _shape_of(parameter: Any) -> tuple[int, ...]:
    if isinstance(parameter, dist.Distribution):
        return parameter.shape()
    return (len(parameter),) if isinstance(parameter, list | tuple) else np.shape(parameter)


def _symptom(model: PeopleDescription, name: str, build: ValueBuilder) -> dict[tuple[int, ...], Value]:
    disease, chances = staged(model.disease), model.symptoms[name]
    where = {key: stages_of(disease, key) for key in chances if key != "rest"}
    named = [index for indices in where.values() for index in indices]
    if len(set(named)) < len(named):
        raise InputError(f"The symptom {name} has two chances for one compartment.")
    where["rest"] = tuple(index for index in range(len(disease.compartments)) if index not in named)
    labels = {key: re.sub(r"\W+", "_", "_".join([name, *([key] if isinstance(key, str) else key)])) for key in chances}
    return {where[key]: build.constant(chance, labels[key], 1) for key, chance in chances.items()}
