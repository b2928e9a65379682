"""Models to and from plain tables: the content of a TOML model file, and of a saved fit."""

import tomllib
from collections.abc import Mapping
from typing import Any

from jaxepi.core.catalogue import DISEASES
from jaxepi.core.disease import ROLES, Disease
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.flows import Flow, Infection, Transition
from jaxepi.core.observations import Incidence, Observation, Prevalence
from jaxepi.data.prior_spec import check_keys, decode_numbers, decode_parameter, encode_parameter, time_text
from jaxepi.data.sources import PathLike, decode, read_bytes

Spec = dict[str, Any]

MAX_MODEL_BYTES = 20_000_000
_KEYS = ("disease", "population", "mixing", "start", "parameters", "initial", "observe", "notes")
_STREAM_PARAMETERS = ("reporting", "delay", "overdispersion")


def read_spec(path: PathLike) -> Spec:
    """The tables of a TOML file."""
    text = decode(read_bytes(path, MAX_MODEL_BYTES), str(path))
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " "))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def decode_model(spec: Spec) -> dict[str, Any]:
    """The arguments of ``Model``."""
    check_keys(spec, _KEYS, "top level", ["disease"])
    for section in ("parameters", "initial", "observe"):
        check_keys(spec.get(section, {}), spec.get(section, {}), section)
    notes = spec.get("notes", [])
    return {
        "disease": _decode_disease(spec["disease"]),
        "population": _decode_population(spec.get("population")),
        "mixing": decode_parameter(spec["mixing"], "mixing") if "mixing" in spec else None,
        "start": spec.get("start"),
        "notes": [str(note) for note in (notes if isinstance(notes, list) else [notes])],
        "observe": {name: _decode_stream(value, f"observe.{name}") for name, value in spec.get("observe", {}).items()},
    } | {
        section: {name: decode_parameter(value, f"{section}.{name}") for name, value in spec.get(section, {}).items()}
        for section in ("parameters", "initial")
    }


def encode_model(model: Any) -> Spec:
    """The inverse of ``decode_model``, for a ``Model``."""
    disease = model.disease
    spec = {
        "disease": {"flows": list(map(_encode_flow, disease.flows))}
        | {role: list(getattr(disease, role)) for role in ROLES},
        "population": _encode_population(model),
        "mixing": None if model.mixing is None else encode_parameter(model.mixing),
        "start": None if model.start is None else time_text(model.start),
        "parameters": {name: encode_parameter(value) for name, value in model.parameters.items()},
        "initial": {name: encode_parameter(value) for name, value in model.initial.items()},
        "observe": {name: _encode_stream(stream) for name, stream in model.observe.items()},
        "notes": list(model.notes),
    }
    return {key: value for key, value in spec.items() if value is not None}


def _decode_population(spec: Any) -> Any:
    if not isinstance(spec, Mapping):
        return None if spec is None else decode_numbers(spec, "population")
    return {name: decode_numbers(size, f"population.{name}") for name, size in spec.items()}


def _encode_population(model: Any) -> Any:
    sizes = model.population.tolist()
    return dict(zip(model.groups, sizes, strict=True)) if model.groups else sizes[0]


def _decode_disease(spec: Any) -> Disease:
    if isinstance(spec, str):
        if spec.lower() not in DISEASES:
            raise unknown_name("disease", spec, DISEASES, "disease")
        return DISEASES[spec.lower()]()
    check_keys(spec, ("flows", *ROLES), "disease", ["flows"])
    for key, value in spec.items():
        if not isinstance(value, list if key == "flows" else list | str):
            raise InputError(f"disease.{key}: expected a list, not {value!r}.")
    return Disease(*map(_decode_flow, spec["flows"]), **{role: spec[role] for role in ROLES if role in spec})


def _decode_flow(spec: Any) -> Flow:
    check_keys(spec, ("from", "to", "rate", "by", "channel"), "disease.flows", ("from", "to", "rate"))
    if "by" not in spec and "channel" not in spec:
        return Transition(spec["from"], spec["to"], spec["rate"])
    return Infection(
        spec["from"],
        spec["to"],
        spec.get("by", ()),
        rate=spec["rate"],
        channel=spec.get("channel", "contact"),
    )


def _encode_flow(flow: Flow) -> Spec:
    spec = {"from": flow.source, "to": dict(flow.branches), "rate": flow.rate}
    return spec | ({"by": dict(flow.by), "channel": flow.channel} if isinstance(flow, Infection) else {})


def _decode_stream(spec: Any, where: str) -> Observation:
    check_keys(spec, ("incidence", "prevalence", "weekday", "noise", *_STREAM_PARAMETERS), where)
    options = {key: decode_parameter(spec[key], f"{where}.{key}") for key in _STREAM_PARAMETERS if key in spec}
    options |= {key: spec[key] for key in ("weekday", "noise") if key in spec}
    match spec.get("incidence"), spec.get("prevalence"):
        case [str(source), str(target)], None:
            return Incidence(source, target, **options)
        case None, str() | [_, *_] as compartments:
            return Prevalence(compartments, **options)
    raise InputError(f'{where}: give either incidence = ["from", "to"] or prevalence = "compartment".')


def _encode_stream(stream: Observation) -> Spec:
    spec: Spec = {"weekday": stream.weekday, "noise": stream.noise}
    if isinstance(stream, Incidence):
        spec["incidence"] = [stream.source, stream.target]
    elif isinstance(stream, Prevalence):
        spec["prevalence"] = stream.compartments if isinstance(stream.compartments, str) else list(stream.compartments)
    given = {key: getattr(stream, key) for key in _STREAM_PARAMETERS}
    return spec | {key: encode_parameter(value) for key, value in given.items() if value is not None}
