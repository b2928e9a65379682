"""Models to and from plain tables: the content of a TOML model file, and of a saved fit."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from jaxepi.core.descriptions import PopulationDescription
from jaxepi.core.errors import InputError
from jaxepi.core.mixing import Gravity
from jaxepi.core.observations import TEST_PARAMETERS, Incidence, Observation, PositiveTests, Prevalence, ReportingNoise
from jaxepi.core.person_parts import TEST_KINDS, Assay
from jaxepi.core.randomness import Stepping, TransmissionNoise
from jaxepi.data.dates import is_date
from jaxepi.data.disease_spec import decode_disease, encode_disease
from jaxepi.data.model_files import Spec
from jaxepi.data.prior_spec import (
    check_keys,
    decode_numbers,
    decode_parameter,
    encode_parameter,
    placed,
    time_text,
    unsaved,
)

_KEYS = ("disease", "parameters", "initial", "notes")
_POPULATION_KEYS = (
    *_KEYS,
    "population",
    "coordinates",
    "mixing",
    "noise",
    "stepping",
    "start",
    "introduction",
    "observe",
)
_NOISE_PARAMETERS = ("volatility", "jump_rate", "jump_height")
_TESTING_PARAMETERS = (*TEST_PARAMETERS, "testing_rate")
_STREAM_PARAMETERS = ("reporting", "delay", "overdispersion")


def decode_model(spec: Spec) -> dict[str, Any]:
    """The arguments of ``Model``."""
    check_keys(spec, _POPULATION_KEYS, "top level", ["disease"])
    return _decode_shared(spec) | {
        "initial": decode_values(spec.get("initial", {}), "initial"),
        "population": _decode_population(spec.get("population"), spec.get("coordinates")),
        "mixing": _decode_mixing(spec.get("mixing")),
        "noise": _decode_noise(spec.get("noise")),
        "stepping": _decode_stepping(spec.get("stepping")),
        "start": spec.get("start"),
        "introduction": _decode_introduction(spec.get("introduction")),
        "observe": {
            name: _decode_stream(table, f"observe.{name}") for name, table in _section(spec, "observe").items()
        },
    }


def decode_people_model(spec: Spec) -> dict[str, Any]:
    """The arguments of ``PeopleModel``."""
    check_keys(spec, (*_KEYS, "symptoms", "assays"), "top level", ["disease"])
    check_keys(spec.get("assays", {}), TEST_KINDS, "assays")
    assays = {}
    for kind, table in spec.get("assays", {}).items():
        check_keys(table, vars(Assay()), f"assays.{kind}")
        assays[kind] = Assay(**decode_values(table, f"assays.{kind}", plain=("pooling", "detects")))
    listed = [name for name, value in _section(spec, "initial").items() if isinstance(value, list)]
    return _decode_shared(spec) | {
        "initial": decode_values(spec.get("initial", {}), "initial", plain=listed),
        "symptoms": {
            name: decode_values(table, f"symptoms.{name}") for name, table in _section(spec, "symptoms").items()
        },
        "assays": assays,
    }


def decode_values(table: Any, where: str, plain: Collection[str] = ()) -> dict[str, Any]:
    """A table of parameters. The keys in ``plain`` stay as they are."""
    check_keys(table, table, where)
    return {key: value if key in plain else decode_parameter(value, f"{where}.{key}") for key, value in table.items()}


def _section(spec: Mapping[str, Any], name: str) -> Spec:
    check_keys(spec.get(name, {}), spec.get(name, {}), name)
    return spec.get(name, {})


def _decode_shared(spec: Spec) -> dict[str, Any]:
    notes = spec.get("notes", [])
    return {
        "disease": decode_disease(spec["disease"]),
        "parameters": decode_values(spec.get("parameters", {}), "parameters"),
        "notes": [str(note) for note in (notes if isinstance(notes, list) else [notes])],
    }


def encode_model(model: PopulationDescription) -> Spec:
    """The inverse of ``decode_model``, for a ``Model``."""
    spec = {
        "disease": encode_disease(model.disease),
        "population": _encode_population(model),
        "mixing": _encode_mixing(model.mixing),
        "coordinates": None if model.coordinates is None else _encode_coordinates(model),
        "noise": None if model.noise is None else _encode_noise(model.noise),
        "stepping": model.stepping and {key: value for key, value in vars(model.stepping).items() if value},
        "start": None if model.start is None else time_text(model.start),
        "introduction": _encode_introduction(model.introduction),
        "parameters": {name: encode_parameter(value) for name, value in model.parameters.items()},
        "initial": {name: encode_parameter(value) for name, value in model.initial.items()},
        "observe": {name: _encode_stream(stream) for name, stream in model.observe.items()},
        "notes": list(model.notes),
    }
    return {key: value for key, value in spec.items() if value is not None}


def _decode_population(spec: Any, coordinates: Any) -> Any:
    if not isinstance(spec, Mapping):
        return None if spec is None else decode_numbers(spec, "population")
    sizes = {name: decode_numbers(size, f"population.{name}") for name, size in spec.items()}
    if coordinates is None:
        return sizes
    check_keys(coordinates, sizes, "coordinates")
    places = {name: decode_numbers(place, f"coordinates.{name}") for name, place in coordinates.items()}
    if not all(
        isinstance(p, list) and len(p) == 2 and not any(isinstance(x, list) for x in p) for p in places.values()
    ):
        raise InputError("coordinates: give each group as [latitude, longitude].")
    table = pd.DataFrame.from_dict(places, orient="index", columns=["lat", "lon"]).reindex(list(sizes))
    return table.assign(population=list(sizes.values()))


def _encode_coordinates(model: Any) -> Spec:
    places = zip(model.groups, model.coordinates, strict=True)
    return {name: place.tolist() for name, place in places if not pd.isna(place).any()}


def _decode_introduction(spec: Any) -> Any:
    if isinstance(spec, Mapping) and isinstance(spec.get("by_group"), Mapping):
        return {group: _decode_introduction(time) for group, time in spec["by_group"].items()}
    return spec if spec is None or is_date(spec) else decode_parameter(spec, "introduction")


def _encode_introduction(time: Any) -> Any:
    if hasattr(time, "items"):
        return {"by_group": {str(group): _encode_introduction(own) for group, own in time.items()}}
    return None if time is None else time_text(time) if is_date(time) else encode_parameter(time)


def _decode_mixing(spec: Any) -> Any:
    if isinstance(spec, str):
        return spec
    if isinstance(spec, Mapping) and "layers" in spec:
        check_keys(spec, ["layers"], "mixing")
        files = [name for name, layer in _section(spec, "layers").items() if isinstance(layer, str)]
        return decode_values(spec["layers"], "mixing.layers", plain=files)
    if isinstance(spec, Mapping) and "gravity" in spec:
        check_keys(spec, ["gravity"], "mixing")
        return Gravity(decode_parameter(spec["gravity"], "mixing.gravity"))
    return None if spec is None else decode_parameter(spec, "mixing")


def _encode_mixing(mixing: Any) -> Any:
    if isinstance(mixing, dict):
        return {"layers": {name: encode_parameter(layer) for name, layer in mixing.items()}}
    if isinstance(mixing, Gravity):
        return {"gravity": encode_parameter(mixing.strength)}
    return None if mixing is None else encode_parameter(mixing)


def _decode_noise(spec: Any) -> TransmissionNoise | None:
    if spec is None:
        return None
    check_keys(spec, (*_NOISE_PARAMETERS, "entries", "jumps_per_day"), "noise")
    if not isinstance(spec.get("entries", []), list):
        raise InputError('noise.entries: expected pairs of groups, such as [["city", "city"]].')
    return TransmissionNoise(
        **dict(spec) | {key: decode_parameter(spec[key], f"noise.{key}") for key in _NOISE_PARAMETERS if key in spec}
    )


def _encode_noise(noise: TransmissionNoise) -> Spec:
    entries = {} if noise.entries is None else {"entries": [list(map(str, pair)) for pair in noise.entries]}
    return (
        {key: encode_parameter(getattr(noise, key)) for key in _NOISE_PARAMETERS}
        | entries
        | {"jumps_per_day": noise.jumps_per_day}
    )


def _decode_stepping(spec: Any) -> Stepping | None:
    if spec is None:
        return None
    check_keys(spec, ("steps_per_day", "probability"), "stepping")
    return Stepping(**spec)


def _encode_population(model: Any) -> Any:
    sizes = model.population.tolist()
    return dict(zip(model.groups, sizes, strict=True)) if model.groups else sizes[0]


def _decode_stream(spec: Any, where: str) -> Observation:
    check_keys(spec, ("incidence", "prevalence", "positive_tests", "weekday", "noise", *_STREAM_PARAMETERS), where)
    options = {key: decode_parameter(spec[key], f"{where}.{key}") for key in _STREAM_PARAMETERS if key in spec}
    options |= {key: spec[key] for key in ("weekday", "noise") if key in spec}
    if isinstance(spec.get("noise"), Mapping):
        options["noise"] = _decode_own_noise(spec["noise"], f"{where}.noise")
    if "positive_tests" in spec and not spec.keys() & {"incidence", "prevalence"}:
        testing = spec["positive_tests"]
        check_keys(testing, (*_TESTING_PARAMETERS, "tests", "positives"), f"{where}.positive_tests")
        values = {
            key: decode_parameter(testing[key], f"{where}.{key}") for key in _TESTING_PARAMETERS if key in testing
        }
        return PositiveTests(**dict(testing) | values | options)
    match spec.get("incidence"), spec.get("prevalence"):
        case [str() | [str(), *_] as source, str() | [str(), *_] as target], None:
            return Incidence(source, target, **options)
        case None, str() | [_, *_] as compartments:
            return Prevalence(compartments, **options)
    raise InputError(
        f'{where}: give either incidence = ["from", "to"] or prevalence = "compartment", or positive_tests.'
    )


def _decode_own_noise(spec: Mapping[str, Any], where: str) -> Any:
    if "unsaved" in spec:
        return decode_parameter(spec, where)
    check_keys(spec, spec, where, ["distribution"])
    given: Spec = {key: x.get("formula") if isinstance(x, Mapping) else x for key, x in spec.items()}
    with placed(where):
        return ReportingNoise(**given)


def _encode_noise_of(stream: Observation) -> Any:
    noise = stream.noise
    if not isinstance(noise, ReportingNoise):
        return noise if isinstance(noise, str) else encode_parameter(noise)
    arguments = {key: formula.expression for key, formula in noise.arguments}
    if not all(isinstance(expression, str) for expression in arguments.values()):
        return unsaved(str(noise), noise)
    return {"distribution": noise.distribution, "rounded": noise.rounded} | arguments


def _names(names: Any) -> Any:
    return names if isinstance(names, str) else list(names)


def _encode_stream(stream: Observation) -> Spec:
    spec: Spec = {"weekday": stream.weekday, "noise": _encode_noise_of(stream)}
    if isinstance(stream, Incidence):
        spec["incidence"] = [_names(stream.source), _names(stream.target)]
    elif isinstance(stream, Prevalence):
        spec["prevalence"] = _names(stream.compartments)
    elif isinstance(stream, PositiveTests):
        values = {
            key: encode_parameter(value) for key in _TESTING_PARAMETERS if (value := getattr(stream, key)) is not None
        }
        spec["positive_tests"] = values | {
            key: name for key in ("tests", "positives") if (name := getattr(stream, key))
        }
    given = {key: getattr(stream, key) for key in _STREAM_PARAMETERS}
    return spec | {key: encode_parameter(value) for key, value in given.items() if value is not None}
