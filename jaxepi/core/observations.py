"""Descriptions of how an epidemic turns into reported counts."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.formula import Formula
from jaxepi.core.rates import Constant, Parameter, Scalar, Unsaved

Noise = Literal["negative_binomial", "poisson", "binomial"]

EXPECTED = "expected"


@dataclass(frozen=True, init=False)
class ReportingNoise:
    """Any numpyro distribution around the expected report: ``ReportingNoise("Normal", loc="expected", scale="sd")``.

    Args:
        distribution: Its name in ``numpyro.distributions``. Or a function that returns it, and whose arguments are
            ``expected`` and parameters of the model; a file cannot hold that.
        rounded: Whether a report is the draw rounded to a whole number of 0 or more.
        **arguments: The distribution's own: numbers, or formulas that read ``expected`` and constant parameters.
    """

    distribution: str | None
    rounded: bool
    arguments: tuple[tuple[str, Formula], ...]

    def __init__(
        self, distribution: str | Callable[..., Any], *, rounded: bool = False, **arguments: str | float | Formula
    ) -> None:
        name = getattr(distribution, "__name__", distribution)
        families = [family for family in dist.__all__ if family[0].isupper()]
        named = name in families and (isinstance(distribution, str) or distribution is getattr(dist, str(name)))
        if not named and (arguments or not callable(distribution)):
            raise unknown_name("numpyro distribution", name, families, "noise")
        formulas = {key: _as_formula(value) for key, value in arguments.items()}
        given = tuple(formulas.items()) if named else (("", Formula(distribution)),)
        vars(self).update(distribution=name if named else None, rounded=bool(rounded), arguments=given)
        if not any(EXPECTED in formula.names for _, formula in given):
            raise InputError("The noise must read the expected report, which is called expected.")
        accepted = inspect.signature(getattr(dist, str(name))).parameters.keys() - {"validate_args"} if named else ()
        for key in formulas.keys() - set(accepted):
            raise unknown_name(f"argument of {name}", key, sorted(accepted), "noise")

    def around(self, values: Mapping[str, Any]) -> Distribution:
        """The distribution, given ``expected`` and the parameters that it reads."""
        arguments = {key: formula.evaluate(values) for key, formula in self.arguments}
        return arguments[""] if self.distribution is None else getattr(dist, self.distribution)(**arguments)

    def __str__(self) -> str:
        arguments = ", ".join(f"{key} {formula}".strip() for key, formula in self.arguments)
        return (f"{self.distribution}({arguments})" if self.distribution else arguments) + ", rounded" * self.rounded


def _as_formula(value: Any) -> Formula:
    return value if isinstance(value, Formula) else Formula(repr(float(value)) if isinstance(value, Real) else value)


@dataclass(frozen=True, kw_only=True)
class Observation:
    """What every stream of counts shares.

    A count has mean ``m = reporting * weekday effect * (delay convolved with the true quantity)`` and
    variance ``m + overdispersion * m**2``.

    Args:
        reporting: The fraction that is reported, between 0 and 1. It may be a prior or change over time.
        delay: Days from the event to its report: probabilities for 0, 1, 2... days, or a numpyro
            distribution with known parameters.
        weekday: Whether to infer a factor for each day of the week. The seven average 1. With ``"pooled"``, each
            group has its own, around a shared pattern.
        noise: ``"negative_binomial"``, ``"poisson"``, or ``"binomial"`` if each person is reported by chance
            and nothing else varies. For any other distribution, a ``ReportingNoise``, or the function that one takes.
        overdispersion: 1 / phi of the negative binomial. By default it is inferred, from a log-normal
            prior with median 0.05 and log standard deviation 1.5.
    """

    reporting: Parameter = 1.0
    delay: Sequence[float] | np.ndarray | Distribution | None = None
    weekday: bool | Literal["pooled"] = False
    noise: Noise | ReportingNoise | Callable[..., Distribution] = "negative_binomial"
    overdispersion: Constant | None = None

    def __post_init__(self) -> None:
        if callable(self.noise):
            object.__setattr__(self, "noise", ReportingNoise(self.noise))
        if not isinstance(self.noise, ReportingNoise | Unsaved) and self.noise not in get_args(Noise):
            raise unknown_name("noise", self.noise, get_args(Noise))
        if self.noise != "negative_binomial" and self.overdispersion is not None:
            kind = self.noise if isinstance(self.noise, str) else "Your own"
            raise InputError(f"{kind} noise has no overdispersion. Leave it out, or use 'negative_binomial'.")
        if self.noise == "binomial" and self.weekday:
            raise InputError("Binomial noise cannot have a weekday effect. Use 'poisson' or 'negative_binomial'.")
        if not isinstance(self.weekday, bool) and self.weekday != "pooled":
            raise InputError(f"weekday is true or false, or 'pooled', not {self.weekday!r}.")


@dataclass(frozen=True)
class Incidence(Observation):
    """Counts of the people who moved from ``source`` to ``target`` in each period, such as new cases.

    Either may list several compartments, and every flow between them is added up. In an open population,
    ``"birth"`` is a source and ``"death"`` a target. See ``Observation`` for the keyword arguments.
    """

    source: str | Sequence[str]
    target: str | Sequence[str]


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
