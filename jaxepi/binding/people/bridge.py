"""From people on a contact graph to groups in a population (Han et al., end of section 4)."""

import numpy as np

from jaxepi.binding.population.model import Model
from jaxepi.core.disease import Disease
from jaxepi.core.errors import InputError
from jaxepi.core.flows import Infection, Transition
from jaxepi.core.person_parts import person_level
from jaxepi.data.contacts import Contacts, partition
from jaxepi.models.flows import lookup
from jaxepi.models.people.chains import Parameters


def mean_contacts(contacts: Contacts) -> np.ndarray:
    """Entry (k, j) is the mean daily weight of contact that one member of group k has with group j."""
    group_of = _group_of(contacts)
    sizes = np.bincount(group_of)
    totals = np.zeros(len(sizes) ** 2)
    for day in range(contacts.days):
        first, second, weight = contacts.on(day)
        totals += np.bincount(group_of[first] * len(sizes) + group_of[second], weight, len(totals))
    square = totals.reshape(len(sizes), -1)
    return (square + square.T) / contacts.days / sizes[:, None]


def population_model(disease: Disease, contacts: Contacts, parameters: Parameters, mixing: np.ndarray) -> Model:
    """The groups' model. With M from ``mean_contacts``, ``beta_k M_kj`` is the per-contact hazard times the contacts.

    A stage that people leave with daily chance p lasts 1 / p days, which is longer than 1 / hazard. Its rates are
    lowered so that the group's mean stay is the same in continuous time.
    """
    group_of, people = _group_of(contacts), person_level(disease)
    sizes = np.bincount(group_of)
    rates = {name: np.broadcast_to(value, group_of.shape) for name, value in parameters.rates.items()}

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(group_of, np.broadcast_to(values, group_of.shape)) / sizes

    values = {name: mean(rates[name]) for name in disease.parameters if name in rates}
    settled: dict[str, np.ndarray] = {}
    for flow, own in zip(disease.flows, people.flows, strict=True):
        hazard = lookup(own.rate, rates)
        if isinstance(flow, Infection):
            value = mean(hazard) * (sizes - 1 if flow.channel == "group" else 1)
        else:
            total = sum(
                lookup(other.rate, rates)
                for other in people.flows
                if isinstance(other, Transition) and other.source == flow.source
            )
            total = np.maximum(total, 1e-12)
            value = mean(hazard / total) / mean(-1 / np.expm1(-total))
        if isinstance(flow.rate, str) and np.allclose(settled.setdefault(flow.rate, value), value):
            values[flow.rate] = value
        elif not isinstance(flow.rate, str) and np.allclose(value, flow.rate):
            continue
        else:
            raise InputError(
                f"The flow from {flow.source} needs its own named rate, which the bridge can adjust; "
                f"it has {flow.rate!r}."
            )
    initial = {
        name: mean(chance) * sizes
        for name, chance in zip(disease.compartments, np.asarray(parameters.initial), strict=True)
    }
    del initial[disease.susceptible]
    population = dict(zip(contacts.groups or ["all"], sizes, strict=True))
    start = contacts.dates[0] if contacts.dated else contacts.first_day
    return Model(disease, population=population, parameters=values, initial=initial, mixing=mixing, start=start)


def _group_of(contacts: Contacts) -> np.ndarray:
    return partition(contacts) if contacts.groups else np.zeros(len(contacts.people), int)
