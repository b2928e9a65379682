"""``read_people_model``: a model of people from a TOML file or a preset's name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi.core.errors import InputError, listing
from jaxepi.core.person_parts import TEST_KINDS, Assay
from jaxepi.data.contact_reader import as_contacts
from jaxepi.data.contacts import Contacts
from jaxepi.data.model_spec import Spec, decode_disease, read_spec
from jaxepi.data.prior_spec import check_keys, decode_parameter
from jaxepi.data.sources import PathLike
from jaxepi.data.symptoms import Symptoms, read_symptoms
from jaxepi.data.tables import Source
from jaxepi.data.tests import Tests, read_tests
from jaxepi.workflows.arguments import warn_of_durations
from jaxepi.workflows.people.binding import as_records
from jaxepi.workflows.people.model import PeopleModel
from jaxepi.workflows.people.presets import PRESETS, preset_spec

_SECTIONS = ("parameters", "initial", "symptoms", "assays")


def read_people_model(
    source: PathLike,
    *,
    contacts: Contacts | Source,
    tests: Tests | Source | None = None,
    symptoms: Symptoms | Source | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> PeopleModel:
    """Make a model from a TOML file, or from a preset with weak priors.

    Args:
        source: A file, or ``"sis"``, ``"sir"`` or ``"seir"``.
        contacts: A preset scales its priors to these, and infects within their groups.
        tests: A preset infers the accuracy of the kinds of test that these hold.
        symptoms: A preset infers the chances of these symptoms.
        overrides: Values as a model file would give them. A key is a parameter, an option of the infection test
            (``"sensitivity"``, ``"pooling"``), or a dotted path (``"initial.infected"``).
    """
    named = str(source).lower() in PRESETS
    if not named and not Path(source).is_file():
        raise InputError(f"There is no model file or preset {str(source)!r}. The presets are {listing(PRESETS)}.")
    spec = {"preset": str(source)} if named else read_spec(source)
    log, preset = as_contacts(contacts), "preset" in spec
    evidence = as_records(tests, log, Tests, read_tests), as_records(symptoms, log, Symptoms, read_symptoms)
    try:
        check_keys(
            spec, ("preset", "disease", "notes", *_SECTIONS), "top level", [] if "preset" in spec else ["disease"]
        )
        if "preset" in spec:
            spec = _merged(preset_spec(str(spec.pop("preset")).lower(), log, *evidence), spec)
        for key, value in (overrides or {}).items():
            path = key.split(".") if "." in key else ["parameters", key]
            if key in vars(Assay()):
                path = ["assays", "infection", key]
            for part in reversed(path):
                value = {part: value}
            spec = _merged(spec, value)
        model = _decoded(spec)
        if preset:
            warn_of_durations(model.disease, model.parameters)
        return model
    except InputError as error:
        raise InputError(f"Model {source}: {error}") from None


def _merged(base: Spec, changes: Spec) -> Spec:
    """Merge tables key by key, down to a prior, which is replaced whole."""

    def merge(old: Any, new: Any) -> Any:
        plain = all(
            isinstance(table, Mapping) and not table.keys() & {"distribution", "flows", "by_group", "per_group"}
            for table in (old, new)
        )
        return _merged(old, new) if plain else new

    return base | {key: merge(base.get(key), value) for key, value in changes.items()}


def _decoded(spec: Spec) -> PeopleModel:
    def values(table: Any, where: str, plain: tuple[str, ...] = ()) -> dict[str, Any]:
        check_keys(table, table, where)
        names = {key for key, value in table.items() if where == "initial" and isinstance(value, list)}
        return {
            key: value if key in (*plain, *names) else decode_parameter(value, f"{where}.{key}")
            for key, value in table.items()
        }

    check_keys(spec, ("disease", "notes", *_SECTIONS), "top level")
    check_keys(spec.get("assays", {}), TEST_KINDS, "assays")
    check_keys(spec.get("symptoms", {}), spec.get("symptoms", {}), "symptoms")
    for kind, table in spec.get("assays", {}).items():
        check_keys(table, vars(Assay()), f"assays.{kind}")
    return PeopleModel(
        decode_disease(spec["disease"]),
        parameters=values(spec.get("parameters", {}), "parameters"),
        initial=values(spec.get("initial", {}), "initial"),
        symptoms={name: values(table, f"symptoms.{name}") for name, table in spec.get("symptoms", {}).items()},
        assays={
            kind: Assay(**values(table, f"assays.{kind}", ("pooling", "detects")))
            for kind, table in spec.get("assays", {}).items()
        },
        notes=[str(note) for note in np.ravel(spec.get("notes", []))],
    )
