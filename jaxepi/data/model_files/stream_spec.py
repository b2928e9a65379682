"""Observations to and from the tables of a model file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxepi.core.errors import InputError
from jaxepi.core.observations import (
    TEST_PARAMETERS,
    Incidence,
    Measurement,
    Observation,
    PositiveTests,
    Prevalence,
    Survey,
)
from jaxepi.core.reporting_noise import ReportingNoise
from jaxepi.data.model_files.prior_spec import check_keys, decode_parameter, encode_parameter, placed, unsaved

_PARAMETERS = ("reporting", "delay", "overdispersion", "completeness", "outliers", "per", "detection_limit")
OPTIONS = ("weekday", "noise", *_PARAMETERS)
"""The keys that every stream takes."""

_TABLES: dict[str, tuple[type[Observation], tuple[str, ...], tuple[str, ...]]] = {
    "positive_tests": (PositiveTests, (*TEST_PARAMETERS, "testing_rate"), ("tests", "positives")),
    "survey": (Survey, ("sensitivity", "specificity"), ("compartments", "tested")),
    "measurement": (Measurement, ("scale",), ("source", "target", "summed")),
}
"""The kinds of stream that have a table of their own: the class, its parameters, and its plain values."""

KINDS = ("incidence", "prevalence", *_TABLES)
_REQUIRED = ("compartments", "tested", "source")


def decode_stream(spec: Any, where: str) -> Observation:
    """The observation that a table describes."""
    check_keys(spec, (*KINDS, *OPTIONS), where)
    options = {key: decode_parameter(spec[key], f"{where}.{key}") for key in _PARAMETERS if key in spec}
    options |= {key: spec[key] for key in ("weekday", "noise") if key in spec}
    if isinstance(spec.get("noise"), Mapping):
        options["noise"] = _decode_own_noise(spec["noise"], f"{where}.noise")
    match [(kind, spec[kind]) for kind in KINDS if kind in spec]:
        case [("incidence", [str() | [str(), *_] as source, str() | [str(), *_] as target])]:
            return Incidence(source, target, **options)
        case [("prevalence", str() | [_, *_] as compartments)]:
            return Prevalence(compartments, **options)
        case [(kind, table)] if kind in _TABLES:
            made, parameters, plain = _TABLES[kind]
            check_keys(table, (*parameters, *plain), f"{where}.{kind}", [key for key in plain if key in _REQUIRED])
            values = {key: decode_parameter(table[key], f"{where}.{key}") for key in parameters if key in table}
            return made(**dict(table) | values | options)
    raise InputError(
        f'{where}: give either incidence = ["from", "to"] or prevalence = "compartment", or positive_tests, survey or '
        f"measurement."
    )


def encode_stream(stream: Observation) -> dict[str, Any]:
    """The inverse of ``decode_stream``."""

    def given(keys: tuple[str, ...]) -> dict[str, Any]:
        return {key: encode_parameter(value) for key in keys if (value := getattr(stream, key)) is not None}

    spec: dict[str, Any] = {"weekday": stream.weekday, "noise": _encode_noise_of(stream)}
    if isinstance(stream, Incidence):
        spec["incidence"] = [_plain(stream.source), _plain(stream.target)]
    elif isinstance(stream, Prevalence):
        spec["prevalence"] = _plain(stream.compartments)
    for kind, (made, parameters, plain) in _TABLES.items():
        if isinstance(stream, made):
            spec[kind] = given(parameters) | {key: _plain(x) for key in plain if (x := getattr(stream, key))}
    return spec | given(_PARAMETERS)


def _decode_own_noise(spec: Mapping[str, Any], where: str) -> Any:
    if "unsaved" in spec:
        return decode_parameter(spec, where)
    check_keys(spec, spec, where, ["distribution"])
    given: dict[str, Any] = {key: x.get("formula") if isinstance(x, Mapping) else x for key, x in spec.items()}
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


def _plain(value: Any) -> Any:
    return value if isinstance(value, str | bool) else list(value) if np.iterable(value) else int(value)
