"""The models of people that ``trace --model seir`` and its siblings stand for."""

import numpy as np

from jaxepi.core.catalogue import DISEASES
from jaxepi.core.person_parts import TEST_KINDS
from jaxepi.data.contacts import Contacts
from jaxepi.data.model_files import Spec
from jaxepi.data.model_spec import encode_disease
from jaxepi.data.symptoms import Symptoms
from jaxepi.data.tests import Tests

PRESETS = ("sis", "sir", "seir")


def preset_spec(name: str, contacts: Contacts, tests: Tests | None, symptoms: Symptoms | None) -> Spec:
    """A preset as a model file would hold it, with priors scaled to the contacts."""

    def gamma(mean: float, shape: float) -> Spec:
        return {"distribution": "Gamma", "concentration": shape, "rate": shape / mean}

    def beta(successes: float, failures: float) -> Spec:
        return {"distribution": "Beta", "concentration1": successes, "concentration0": failures}

    sizes = [len(group) for group in contacts.groups.values() if len(group) > 1]
    disease = DISEASES[name]().with_channels(outside="outside", group="group" if sizes else None)
    daily = (
        2 * sum(float(contacts.on(day)[2].sum()) for day in range(contacts.days)) / contacts.days / len(contacts.people)
    )
    # A case causes about 1.5 more through contacts and 0.7 within groups, whatever the unit of the weights.
    rates = {"beta_per_contact": gamma(0.25 / (daily or 1), 1.5), "outside": gamma(0.002, 1), "gamma": gamma(1 / 6, 10)}
    rates |= {"sigma": gamma(1 / 3, 10)} if name == "seir" else {}
    rates |= {"group_per_contact": gamma(0.12 / (np.average(sizes, weights=sizes) - 1), 1.5)} if sizes else {}
    used = {TEST_KINDS[kind] for kind in tests.table["kind"]} if tests else set()
    note = (
        f"This is the {name} preset, whose priors suit a respiratory virus. Override any with --set, "
        "such as --set gamma=1/4."
    )
    return {
        "disease": encode_disease(disease),
        "parameters": rates,
        "initial": {"infected": beta(1, 30)},
        "symptoms": {
            symptom: {"I": beta(5, 4), "rest": beta(1, 20)} for symptom in (symptoms.names if symptoms else ())
        },
        "assays": {kind: {"sensitivity": beta(34, 6), "specificity": beta(198, 2)} for kind in sorted(used)},
        "notes": [note],
    }
