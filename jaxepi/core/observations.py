"""Descriptions of how an epidemic turns into reported counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.rates import Parameter

Noise = Literal["negative_binomial", "poisson"]


@dataclass(frozen=True, kw_only=True)
class Observation:
    """What every stream of counts shares.

    A count has mean ``m = reporting * weekday effect * (delay convolved with the true quantity)`` and
    variance ``m + overdispersion * m**2``.

    Args:
        reporting: The fraction that is reported, between 0 and 1. It may be a prior or change over time.
        delay: Days from the event to its report: probabilities for 0, 1, 2... days, or a numpyro
            distribution with known parameters.
        weekday: Whether to infer a factor for each day of the week. The seven average 1.
        noise: ``"negative_binomial"`` or ``"poisson"``.
        overdispersion: 1 / phi of the negative binomial. By default it is inferred, from a log-normal
            prior with median 0.05 and log standard deviation 1.5.
    """

    reporting: Parameter = 1.0
    delay: Any = None
    weekday: bool = False
    noise: Noise = "negative_binomial"
    overdispersion: Parameter = None

    def __post_init__(self) -> None:
        if self.noise not in get_args(Noise):
            raise unknown_name("noise", self.noise, get_args(Noise))
        if self.noise == "poisson" and self.overdispersion is not None:
            raise InputError("Poisson noise has no overdispersion. Leave it out, or use 'negative_binomial'.")
        if not isinstance(self.weekday, bool):
            raise InputError(f"weekday is true or false, not {self.weekday!r}.")


@dataclass(frozen=True)
class Incidence(Observation):
    """Counts of the people who moved from ``source`` to ``target`` in each period, such as new cases.

    See ``Observation`` for the keyword arguments.
    """

    source: str
    target: str


@dataclass(frozen=True)
class Prevalence(Observation):
    """Counts of the people in one compartment or several at the end of each date, such as beds in use.

    See ``Observation`` for the keyword arguments.
    """

    compartments: str | Sequence[str]
