"""Descriptions of how an epidemic turns into reported counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpyro.distributions import Distribution

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.rates import Constant, Parameter, Scalar

Noise = Literal["negative_binomial", "poisson", "binomial"]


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
        noise: ``"negative_binomial"``, ``"poisson"``, or ``"binomial"`` if each person is reported by chance
            and nothing else varies.
        overdispersion: 1 / phi of the negative binomial. By default it is inferred, from a log-normal
            prior with median 0.05 and log standard deviation 1.5.
    """

    reporting: Parameter = 1.0
    delay: Sequence[float] | np.ndarray | Distribution | None = None
    weekday: bool = False
    noise: Noise = "negative_binomial"
    overdispersion: Constant | None = None

    def __post_init__(self) -> None:
        if self.noise not in get_args(Noise):
            raise unknown_name("noise", self.noise, get_args(Noise))
        if self.noise != "negative_binomial" and self.overdispersion is not None:
            raise InputError(f"{self.noise} noise has no overdispersion. Leave it out, or use 'negative_binomial'.")
        if self.noise == "binomial" and self.weekday:
            raise InputError("Binomial noise cannot have a weekday effect. Use 'poisson' or 'negative_binomial'.")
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


@dataclass(frozen=True, kw_only=True)
class PositiveTests(Observation):
    """Counts of positive tests, true and false (Tan et al., equations 8 to 16).

    Each day a share e1 of people without symptoms is tested, and ``symptomatic_ratio * e1`` of those with
    them. The disease's roles say who is infected, symptomatic and dead. See ``Observation`` for the other
    keyword arguments; the paper has ``noise="binomial"``.

    Args:
        sensitivity: The chance that an infected person tests positive.
        specificity: The chance that anyone else tests negative; 1 minus the paper's false-positive rate.
        symptomatic_ratio: How many times likelier a person with symptoms is to be tested (zeta).
        asymptomatic: The share of the symptomatic compartments who show no symptoms after all (e4).
        background_symptoms: The share of the uninfected who have symptoms from other causes (e3).
        testing_rate: e1, as a parameter. Give this or ``tests``.
        tests: The name of further counts, of all tests done. e1 then follows from equation 13.
        positives: The name of counts of positive results among those tests; it may be this stream's own.
            e3 then follows from equation 16, within [0, 1]. That uses the data twice.
    """

    sensitivity: Scalar = 0.85
    specificity: Scalar = 0.99
    symptomatic_ratio: Scalar = 3.0
    asymptomatic: Scalar = 0.2
    background_symptoms: Scalar = 0.1
    testing_rate: Parameter | None = None
    tests: str | None = None
    positives: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.testing_rate is None) == (self.tests is None) or (self.positives and not self.tests):
            raise InputError("PositiveTests needs either a testing_rate, or counts of tests (and perhaps positives).")
        if not all(name is None or str(name).isidentifier() for name in (self.tests, self.positives)):
            raise InputError("tests and positives are the plain names of counts, such as 'tests'.")


TEST_PARAMETERS = ("sensitivity", "specificity", "symptomatic_ratio", "asymptomatic", "background_symptoms")
