"""Ways to describe a parameter that differs between groups or changes over time."""

import datetime
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, is_dataclass, replace
from numbers import Integral, Real
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
from numpyro.distributions import Distribution

from jaxepi.core.errors import InputError
from jaxepi.core.formula import Formula

Time: TypeAlias = str | int | datetime.date | np.datetime64
"""A date or a day number."""

Scalar: TypeAlias = float | np.ndarray | jax.Array | Distribution
"""A number, known or with a prior. It may be traced by JAX."""


class ByName(Protocol):
    """Values by the name of a group or a person: a dict, or a pandas series."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...


@dataclass(frozen=True)
class PerGroup:
    """A prior from which each group draws its own value. A bare prior is shared by all groups."""

    prior: Distribution


@dataclass(frozen=True)
class Pooled:
    """Partial pooling: each group's value is ``centre * exp(Normal(0, spread))``.

    A share is pooled on the logit scale, and a value whose centre may be negative on its own scale.

    Args:
        centre: The typical group's value; a number or a prior.
        spread: A number or a prior. By default log-normal, with median 0.3 and log standard deviation 0.6.
    """

    centre: Scalar | Formula
    spread: Scalar | None = None


Constant: TypeAlias = Scalar | Sequence[Scalar] | ByName | PerGroup | Pooled | Formula
"""A value that does not change over time, shared or for each group."""


@dataclass(frozen=True)
class Steps:
    """A rate that steps to a new value at the start of given days.

    Args:
        initial: The value until the first change.
        changes: Times with the value from then on, such as ``{"2020-03-09": 0.1}``. Values may be priors.
    """

    initial: Constant
    changes: Mapping[Any, Constant]

    def __post_init__(self) -> None:
        if not isinstance(self.changes, Mapping) or not self.changes:
            raise InputError("Steps needs its changes as times with values, such as {'2020-03-09': 0.1}.")


@dataclass(frozen=True)
class RandomWalk:
    """A rate whose logarithm takes a random step at fixed intervals, in forecasts too.

    ``log x[k + 1] = log x[k] + Normal(0, scale)``. Intervals are counted from the first observed day. A walk that
    reverts first shrinks ``log(x[k] / toward)`` by the factor ``persistence``.

    Args:
        initial: The value in the first interval. With one value per group, each group walks on its own.
        every: Days between steps.
        scale: The standard deviation of one step. By default it is inferred, from a log-normal prior
            with median ``0.15 * sqrt(every / 7)`` and log standard deviation 0.6.
        common: The standard deviation of a further step that all groups take together; a number or a prior.
        toward: The value to which it reverts. With only a ``persistence``, that is ``initial``.
        persistence: The share of its distance from there that is left after a step. With only ``toward``, it is
            ``0.7 + 0.3 / (1 + (scale / 0.08)**8)`` a week, so that a steady rate holds its level.
        momentum: The share of each step that the next one repeats, which makes a damped trend.
        tails: For rare large steps, each z standard deviations become ``sinh(tails * z) / tails``.
        smooth: Whether each step is spread over its interval, so that the value has no jumps. ``x[k]`` is then reached
            on the interval's last day.
        toward_r: In place of ``toward``, for a rate of transmission. It reverts only in a fit's forecast, to the value
            at which R(t) would be this, given that draw's own susceptibles and its other rates on the last fitted day.
    """

    initial: Constant
    every: int = 7
    scale: Constant | None = None
    common: Scalar | None = None
    _: KW_ONLY
    toward: Constant | None = None
    persistence: Constant | None = None
    momentum: Constant | None = None
    tails: float = 0.0
    smooth: bool = False
    toward_r: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.every, Integral) or self.every < 1:
            raise InputError(f"A random walk steps every whole number of days, 1 or more, not {self.every!r}.")
        if not isinstance(self.tails, Real) or not 0 <= self.tails <= 1:
            raise InputError(f"A random walk's tails are a number from 0 to 1, not {self.tails!r}.")
        if not isinstance(self.smooth, bool):
            raise InputError(f"A random walk's smooth is true or false, not {self.smooth!r}.")
        if self.toward_r is not None and not (isinstance(self.toward_r, Real) and 0 < self.toward_r < math.inf):
            raise InputError(f"A random walk's toward_r is a number above 0, not {self.toward_r!r}.")
        if self.toward_r is not None and self.toward is not None:
            raise InputError("A random walk reverts either toward a value or toward_r. Leave one out.")


@dataclass(frozen=True)
class Forced:
    """A rate times a known function of time: ``base * function(t)``.

    A bare function as a parameter means ``Forced(1, function)``.

    Args:
        base: Any other parameter.
        function: From days since the model's start to a factor, or one per group. Write it with ``jax.numpy``.
    """

    base: "Parameter"
    function: Callable[[jax.Array], Any]


@dataclass(frozen=True)
class Seasonal:
    """A rate with a seasonal cycle: ``base * (1 + amplitude * cos(2 pi (t - peak) / period))``.

    Args:
        base: Any other parameter; the average over a cycle.
        amplitude: Between 0 and 1; a number or a prior.
        peak: A time at which the cycle is highest.
        period: The length of the cycle in days.
    """

    base: "Parameter"
    amplitude: Constant
    peak: Time
    period: float = 365.25

    def __post_init__(self) -> None:
        if not isinstance(self.period, Real) or not 2 <= self.period < math.inf:
            raise InputError(f"A seasonal period is 2 days or more, not {self.period!r}.")


@dataclass(frozen=True)
class Holiday:
    """A rate or a reported fraction that is multiplied by a factor on the same days of every year.

    Args:
        base: Any other parameter.
        factor: A number or a prior, perhaps by group.
        first: The first day, as ``"MM-DD"``.
        last: The last, which may be in the next year.
    """

    base: "Parameter"
    factor: Constant
    first: str = "12-24"
    last: str = "01-06"


@dataclass(frozen=True, eq=False, repr=False)
class DatedValues:
    """A ``Covariate`` once it is read: ``values`` by day from ``first_day`` and by series, NaN where there is none."""

    first_day: int
    dated: bool
    values: np.ndarray
    groups: tuple[str, ...] | None
    gaps: str | None
    before: float | str | None
    after: float | str | None


@dataclass(frozen=True)
class Unsaved:
    """Stands for a function or unusual prior that a file cannot hold, and for the ``names`` that it reads."""

    description: str
    names: tuple[str, ...] = ()


Parameter: TypeAlias = (
    Constant | Steps | RandomWalk | Seasonal | Holiday | Forced | DatedValues | Callable[[jax.Array], Any]
)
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


def parts_of(described: Any) -> Iterator[Any]:
    """A parameter or an observation, then everything within it. A bare function counts as ``Forced``."""
    if callable(described) and not isinstance(described, Distribution):
        described = Forced(1.0, described)
    yield described
    if isinstance(described, Formula | DatedValues | Unsaved):
        return
    inner: Iterable[Any] = described if isinstance(described, list | tuple) else ()
    if is_dataclass(described):
        inner = [value for name, value in vars(described).items() if name not in ("function", "distribution")]
    elif hasattr(described, "items"):
        inner = [value for _, value in described.items()]
    for part in inner:
        if not isinstance(part, str | Real | None):
            yield from parts_of(part)


def names_read(described: Any) -> tuple[str, ...]:
    """The names in all the formulas within something."""
    readers = (part for part in parts_of(described) if isinstance(part, Formula | Unsaved))
    return tuple(dict.fromkeys(name for part in readers for name in part.names))


def with_covariates(described: Any, change: Callable[[DatedValues], DatedValues]) -> Any:
    """A parameter, an observation or a dict of them, with each covariate within it changed."""
    if isinstance(described, DatedValues):
        return change(described)
    if not any(isinstance(part, DatedValues) for part in parts_of(described)):
        return described
    if isinstance(described, list | tuple):
        return [with_covariates(part, change) for part in described]
    if hasattr(described, "items"):
        return {key: with_covariates(part, change) for key, part in described.items()}
    return replace(described, **with_covariates(vars(described), change))
