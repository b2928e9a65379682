"""The models of people that ``trace --model seir`` and its siblings stand for."""

import numpy as np

from jaxepi.binding.people.records import Records, asked_for_tests
from jaxepi.binding.people.venues import groups_by_kind
from jaxepi.core.catalogue import DISEASES
from jaxepi.core.daily_generation_time import (
    daily_infectious_alone,
    daily_latent_and_infectious,
    daily_latent_and_one_day,
)
from jaxepi.core.disease import with_flows
from jaxepi.core.generation_time import Period
from jaxepi.core.parts import altered
from jaxepi.core.person_parts import CHANCE_PRIORS, TEST_KINDS, TESTED_ANYWAY, TESTED_IF_ILL
from jaxepi.data.model_files.diseases import encode_disease
from jaxepi.data.model_files.reader import Spec
from jaxepi.data.people.contacts import Contacts

PRESETS = ("sis", "sir", "seir")

_INFECTIOUS_DAYS = 6


def preset_spec(name: str, contacts: Contacts, records: Records, generation_time: tuple[float, float] | None) -> Spec:
    """A preset as a model file would hold it, with priors scaled to the contacts."""
    periods = _periods(name, generation_time, _only_intervals_matter(contacts, records))
    days = _whole_days(periods["gamma"]) if periods else _INFECTIOUS_DAYS
    rates: Spec = {"outside": _gamma(0.002, 1), "gamma": _gamma(1 / _INFECTIOUS_DAYS, 10)}
    rates |= {"sigma": _gamma(1 / 3, 10)} if name == "seir" else {}
    rates |= {rate: 1 / period.days for rate, period in periods.items()}

    # A case causes about 1.5 more through contacts and 0.7 in each kind of group, whatever the unit of the weights.
    sizes = {
        kind: [len(group) for group in groups if len(group) > 1] for kind, groups in groups_by_kind(contacts).items()
    }
    others = {kind: np.average(own, weights=own) - 1 for kind, own in sizes.items() if own}
    rates |= {f"{kind}_per_contact": _gamma(0.72 / days / mates, 1.5) for kind, mates in others.items()}
    disease = DISEASES[name]().with_channels(
        outside="outside", group={kind: kind for kind in others} if contacts.kinds else "group" if others else None
    )
    flows = [
        altered(flow, stages=periods[str(flow.rate)].stages) if flow.rate in periods else flow for flow in disease.flows
    ]
    weight = sum(float(contacts.on(day)[2].sum()) for day in range(contacts.days))
    if weight or not others:
        daily = 2 * weight / contacts.days / len(contacts.people)
        rates["beta_per_contact"] = _gamma(1.5 / days / (daily or 1), 1.5)
    else:
        flows = sorted((flow for flow in flows if flow.rate != "beta"), key=lambda flow: flow not in disease.infections)

    if asked_for_tests(contacts, records) is not None:
        rates |= {chance: _beta(*CHANCE_PRIORS[chance]) for chance in (TESTED_IF_ILL, TESTED_ANYWAY)}
    used = {TEST_KINDS[kind] for kind in records.tests.table["kind"]} if records.tests else set()
    shown = records.symptoms.names if records.symptoms else ()
    return {
        "disease": encode_disease(with_flows(disease, flows)),
        "parameters": rates,
        "initial": {"infected": _beta(1, 30)},
        "symptoms": {symptom: {"I": _beta(5, 4), "rest": _beta(1, 20)} for symptom in shown},
        "assays": {kind: {"sensitivity": _beta(34, 6), "specificity": _beta(998, 2)} for kind in sorted(used)},
        "notes": [_note(name, generation_time, periods)],
    }


def _only_intervals_matter(contacts: Contacts, records: Records) -> bool:
    """With a line list alone, and days that are all alike, nothing turns on how long anyone is infectious."""
    alike = not (contacts.absences or contacts.closures or np.any(contacts.meetings.count))
    return alike and records.onsets is not None and records.tests is None and records.symptoms is None


def _whole_days(period: Period) -> float:
    return max(period.days + 0.5, 1.0)


def _periods(name: str, generation_time: tuple[float, float] | None, brief: bool) -> dict[str, Period]:
    if generation_time is None:
        return {}
    if name == "seir":
        match = daily_latent_and_one_day if brief else daily_latent_and_infectious
        return dict(zip(("sigma", "gamma"), match(*generation_time), strict=True))
    return {"gamma": daily_infectious_alone(*generation_time)}


def _note(name: str, generation_time: tuple[float, float] | None, periods: dict[str, Period]) -> str:
    if generation_time is None:
        return (
            f"This is the {name} preset, whose priors suit a respiratory virus. Override any with --set, "
            "such as --set gamma=1/4, or give --generation-time."
        )
    words = {"sigma": "latent", "gamma": "infectious"}
    spans = " and ".join(f"{words[rate]} for about {_whole_days(period):.1f} days" for rate, period in periods.items())
    return (
        f"This is the {name} preset. For a generation time of mean {generation_time[0]:g} and sd "
        f"{generation_time[1]:g} days, people are {spans}. Illness begins with infectiousness."
    )


def _gamma(mean: float, shape: float) -> Spec:
    return {"distribution": "Gamma", "concentration": shape, "rate": shape / mean}


def _beta(successes: float, failures: float) -> Spec:
    return {"distribution": "Beta", "concentration1": successes, "concentration0": failures}
