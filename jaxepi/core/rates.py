"""The types of a model's values, and scenarios that scale them."""

import datetime
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
from numpyro.distributions import Distribution

from jaxepi.core.errors import InputError
from jaxepi.core.parts import Part

Time: TypeAlias = str | int | datetime.date | np.datetime64
"""A date or a day number."""

Scalar: TypeAlias = float | np.ndarray | jax.Array | Distribution
"""A number, known or with a prior. It may be traced by JAX."""


class ByName(Protocol):
    """Values by the name of a group or a person: a dict, or a pandas series."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...


Constant: TypeAlias = Scalar | Sequence[Scalar] | ByName | Part
"""A value that does not change over time, shared or for each group."""

Parameter: TypeAlias = Constant | Callable[[jax.Array], Any]
"""Any value of a population's model. A function takes the time in days."""


@dataclass(frozen=True)
class Scale:
    """A scenario: multiply a parameter by a factor for a time.

    Args:
        parameter: A parameter, a layer of mixing, or a stream's reporting, such as ``"cases_reporting"``.
        factor: A number of 0 or more.
        start: The first day on which it applies.
        end: The last. By default it never ends.
        groups: The groups in which it applies. By default, all.
        both_ways: For a layer of mixing and some groups. It then scales every contact that involves them, and so what
            they pass on too. Without it, it scales only the contacts that can infect them.
    """

    parameter: str
    factor: float
    start: Time
    end: Time | None = None
    groups: str | Sequence[str] | None = None
    both_ways: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.factor, Real) or not 0 <= self.factor < math.inf:
            raise InputError(f"The factor on {self.parameter} must be a number of 0 or more, not {self.factor!r}.")


Scenario: TypeAlias = Scale | Sequence[Scale]
"""One change, or several that multiply."""
