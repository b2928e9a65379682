"""Checks on the plain arguments of workflows."""

import inspect
from collections.abc import Mapping
from numbers import Real
from typing import Any

from jaxepi.core.disease import Disease
from jaxepi.core.errors import InputError, announce, unknown_name
from jaxepi.core.flows import Transition
from jaxepi.core.person_parts import person_level

MAX_STORED_VALUES = 200_000_000


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """The value as an int, if it is whole and within the limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most or float(value) % 1:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(float(value))


def checked_seed(seed: Any) -> int:
    """A seed as an int."""
    return whole_number("The seed", seed, 0, 2**53)


def one_of(name: str, value: str, valid: tuple[str, ...]) -> str:
    """The value, if it is one of the choices."""
    if value not in valid:
        raise unknown_name(name, value, valid)
    return value


def check_storage(values: int, remedy: str) -> None:
    """Refuse results that would not fit in an ordinary computer's memory."""
    if values > MAX_STORED_VALUES:
        raise InputError(f"The result would hold {values:,} values, over the limit of {MAX_STORED_VALUES:,}. {remedy}")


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


def warn_of_durations(disease: Disease, parameters: Mapping[str, Any]) -> None:
    """Warn of a preset's stage that lasts half a day or less, since days are easily given in place of a rate."""
    for flow in disease.flows:
        value = parameters.get(str(flow.rate))
        if isinstance(flow, Transition) and isinstance(value, int | float) and value >= 2:
            note = (
                f"{flow.rate} is a rate per day, so {value:g} means {24 / value:.2g} hours in {flow.source}. "
                f"For {value:g} days, give 1/{value:g}."
            )
            announce([note], stacklevel=3)
