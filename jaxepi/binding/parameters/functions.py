"""Parameters that are a function of the user's own."""

import inspect
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxepi.binding.numbers import check_group_shape
from jaxepi.binding.parameters.base import ParameterForm, Slot
from jaxepi.core.errors import InputError, listing
from jaxepi.core.findings import Finding
from jaxepi.core.parts import is_function, is_ours, parts_of
from jaxepi.core.rates import Parameter
from jaxepi.core.snapshots import Snapshot
from jaxepi.core.words import describe, forcing_in_words, name_of
from jaxepi.models.parameters import Modulated, Value
from jaxepi.models.processes import Path


@dataclass(frozen=True)
class Forced(ParameterForm):
    """A rate times a known function of time: ``base * function(t)``.

    A bare function as a parameter means ``Forced(1, function)``.

    Args:
        base: Any other parameter.
        function: From days since the model's start to a factor, or one per group. Write it with ``jax.numpy``.
    """

    base: Parameter
    function: Callable[[jax.Array], Any]

    settings = ("function",)
    follows_scenarios = ("base",)

    def build(self, slot: Slot) -> Value:
        check_function(self.function, slot.name, slot.groups)
        return Modulated(slot.base(self.base), Snapshot(self.function, operator.call))

    def describe(self) -> str:
        return forcing_in_words(self.base, self.function)

    def findings(self, name: str, model_names: Collection[str]) -> list[Finding]:
        argument = _first_argument(self.function)
        if argument == "t" or argument not in model_names:
            return []
        message = f"{name} is a function of {argument!r}, but it is given the time in days, and not {argument}."
        remedy = "If time is meant, call the argument t. To read the others, wrap the function in Formula."
        return [Finding("odd-model", message, remedy, name)]


@dataclass(frozen=True, init=False)
class Process(ParameterForm):
    """A parameter that is your own function of time and of unknowns: ``function(t, **inputs)``.

    ``Process(lambda t, level, z: level * jnp.exp(z @ basis(t)), level=dist.LogNormal(), z=dist.Normal().expand([10]))``
    as ``beta`` has the sites ``beta_level`` and ``beta_z``. Forecasts call the function at later times. A draw in
    which it leaves the parameter's range is impossible.

    Args:
        function: From one time, in days since the model's start, and the inputs by name, to a number or one for each
            group. Write it with ``jax.numpy``. A file cannot hold it.
        **inputs: Priors or numbers of any shape and sign, or other constants, such as formulas.
    """

    function: Callable[..., Any]
    inputs: dict[str, Any]

    settings = ("function",)
    follows_counts = True

    def __init__(self, function: Callable[..., Any], /, **inputs: Any) -> None:
        if not is_function(function):
            raise InputError(f"A Process takes a function of the time and its inputs first, not {function!r}.")
        vars(self).update(function=function, inputs=inputs)

    def build(self, slot: Slot) -> Value:
        inputs = {name: slot.array(value, name) for name, value in self.inputs.items()}
        shapes = {name: slot.shape_of(value) for name, value in self.inputs.items()}
        probe = partial(_call_with, shapes)
        check_function(partial(probe, self.function), slot.name, slot.groups, listing(["the time", *inputs]))
        # Our own functions read nothing that can change, and so their programs can be stored.
        function = self.function if is_ours(self.function) else Snapshot(self.function, probe)
        return Path(slot.name, function, inputs, (slot.least, slot.most))

    def describe(self) -> str:
        inputs = [f"{name} ({_input_in_words(value)})" for name, value in self.inputs.items()]
        return f"the function {name_of(self.function)} of {', '.join(['the time', *inputs])}"


def as_form(parameter: Any) -> Any:
    """A bare function as the form that it stands for, and anything else as it is."""
    return Forced(1.0, parameter) if is_function(parameter) else parameter


def forms_in(described: Any) -> list[ParameterForm]:
    """Every form within something, the outermost first."""
    return [part for part in map(as_form, parts_of(described)) if isinstance(part, ParameterForm)]


def check_function(function: Any, name: str, groups: Sequence[str] | None, takes: str = "the time") -> None:
    """Refuse a function of one number that JAX cannot trace, or that gives neither one value nor one for each group."""
    try:
        result = jax.eval_shape(lambda number: function(number), 0.0)
    except (TypeError, ValueError, IndexError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"{name}: the function must take {takes} and use jax.numpy, with jnp.where for 'if'. {reason}"
        ) from None
    if result is None:
        raise InputError(f"{name}: the function returns nothing.")
    check_group_shape(np.shape(result), name, groups)


def _call_with(shapes: Mapping[str, tuple[int, ...]], function: Callable[..., Any], number: jax.Array) -> Any:
    inputs = {name: jnp.full(shape, number + place) for place, (name, shape) in enumerate(shapes.items(), 1)}
    return function(number, **inputs)


def _input_in_words(value: Any) -> str:
    if isinstance(value, dist.ExpandedDistribution) and not value.base_dist.shape():
        return f"{math.prod(value.shape())} values from {describe(value.base_dist)}"
    return describe(value)


def _first_argument(function: Any) -> str | None:
    try:
        return next(iter(inspect.signature(function).parameters), None)
    except (TypeError, ValueError):
        return None
