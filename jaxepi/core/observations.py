"""Descriptions of how an epidemic turns into reported counts."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpyro.distributions import Distribution

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.flows import Names
from jaxepi.core.formula import Formula
from jaxepi.core.rates import Constant, Parameter, Scalar, Unsaved
from jaxepi.core.reporting_noise import ReportingNoise

Noise = Literal["negative_binomial", "poisson", "binomial", "log_normal"]


@dataclass(frozen=True)
class Delay:
    """A gamma distribution of days, whose mean and standard deviation may have priors.

    Args:
        mean: A number or a prior.
        sd: Likewise.
        longest: The days at which it is cut. By default, enough for any likely values of the priors.
    """

    mean: Scalar | Formula
    sd: Scalar | Formula
    longest: int | None = None


Days: TypeAlias = Sequence[float] | np.ndarray | Distribution | Delay


@dataclass(frozen=True, kw_only=True)
class Observation:
    """What every stream of counts shares.

    A count has mean ``m = completeness * reporting * weekday effect * (delay convolved with the true quantity)`` and
    variance ``m + overdispersion * m**2``.

    Args:
        reporting: The fraction that is reported, between 0 and 1. It may be a prior or change over time.
        delay: Days from the event to its report: probabilities for 0, 1, 2... days, a numpyro
            distribution with known parameters, or a ``Delay``, which may have priors.
        weekday: Whether to infer a factor for each day of the week. The seven average 1. With ``"pooled"``, each
            group has its own, around a shared pattern.
        noise: ``"negative_binomial"``, ``"poisson"``, or ``"binomial"`` if each person is reported by chance
            and nothing else varies. ``"log_normal"`` has variance ``overdispersion * m**2``, for positive values that
            are not counts. For any other distribution, a ``ReportingNoise``, or the function that one takes.
        overdispersion: 1 / phi of the negative binomial. By default it is inferred, from a log-normal
            prior with median 0.05 and log standard deviation 1.5.
        completeness: How much of the last counts is in so far: their shares in order of date, such as
            ``[0.9, 0.6, 0.2]``, or the distribution or ``Delay`` of the days until a case shows in the data.
            By default it is learnt if the counts were read with a ``report_column``, and is otherwise 1.
            Forecasts are always of complete counts.
        outliers: The chance that a count is a backlog or a blank, with the same mean but an overdispersion of 2 more.
            One odd count then hardly moves a fit. A number or a prior.
        per: For rates and shares: each report is per this many of the population at the start, such as 100,000.
        detection_limit: A value that was withheld with no limit of its own, such as ``*``, is below this. With
            log-normal noise, so is any smaller number.
    """

    reporting: Parameter = 1.0
    delay: Days | None = None
    weekday: bool | Literal["pooled"] = False
    noise: Noise | ReportingNoise | Callable[..., Distribution] = "negative_binomial"
    overdispersion: Constant | None = None
    completeness: float | Days | None = None
    outliers: Constant | None = None
    per: float | None = None
    detection_limit: float | None = None

    def __post_init__(self) -> None:
        if callable(self.noise):
            object.__setattr__(self, "noise", ReportingNoise(self.noise))
        if not isinstance(self.noise, ReportingNoise | Unsaved) and self.noise not in get_args(Noise):
            raise unknown_name("noise", self.noise, get_args(Noise))
        if self.noise not in ("negative_binomial", "log_normal") and self.overdispersion is not None:
            kind = self.noise if isinstance(self.noise, str) else "Your own"
            raise InputError(f"{kind} noise has no overdispersion. Leave it out, or use 'negative_binomial'.")
        if self.noise != "negative_binomial" and self.outliers is not None:
            raise InputError("outliers need negative binomial noise. Leave one out.")
        if self.noise == "binomial" and self.weekday:
            raise InputError("Binomial noise cannot have a weekday effect. Use 'poisson' or 'negative_binomial'.")
        if not isinstance(self.weekday, bool) and self.weekday != "pooled":
            raise InputError(f"weekday is true or false, or 'pooled', not {self.weekday!r}.")
        for name, number in {"per": self.per, "detection_limit": self.detection_limit}.items():
            if number is not None and not (isinstance(number, Real) and 0 < float(number) < np.inf):
                raise InputError(f"{name} is a number above 0, not {number!r}.")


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


@dataclass(frozen=True)
class Measurement(Observation):
    """Positive values in any unit, such as virus in wastewater: ``scale * quantity / N``, with log-normal noise.

    The quantity is a day's flow from ``source`` to ``target``, or with no target the people in ``source``. A ``delay``
    spreads it as shedding does. See ``Observation`` for the other keyword arguments.

    Args:
        scale: By default each group's is inferred, from a wide prior around the size of its values.
        summed: Whether a value is of all days since the last, as a week's share of hospital visits is.
    """

    source: str | Sequence[str]
    target: str | Sequence[str] | None = None
    _: KW_ONLY
    scale: Parameter | None = None
    summed: bool = False
    noise: Noise | ReportingNoise | Callable[..., Distribution] = "log_normal"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.per is not None or self.noise in ("negative_binomial", "poisson", "binomial"):
            raise InputError("A Measurement counts no people, so it takes neither per nor the noise of counts.")


@dataclass(frozen=True)
class Survey(Observation):
    """The positives among n people who are tested at random on a date, for antibodies or for infection.

    ``positives ~ Binomial(n, sensitivity * p + (1 - specificity) * (1 - p))``, where p is the share of the living who
    are in ``compartments``. For more noise than the binomial's, give ``noise="negative_binomial"``. See
    ``Observation`` for the other keyword arguments.

    Args:
        tested: n, as a number or the name of further counts. Forecasts take the last.
        sensitivity: A number or a prior.
        specificity: Likewise.
    """

    compartments: str | Sequence[str]
    _: KW_ONLY
    tested: str | int
    sensitivity: Scalar = 1.0
    specificity: Scalar = 1.0
    noise: Noise | ReportingNoise | Callable[..., Distribution] = "binomial"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.tested.isidentifier() if isinstance(self.tested, str) else _is_size(self.tested)):
            raise InputError(f"tested is a whole number, or the plain name of counts, not {self.tested!r}.")
        if self.per is not None or self.completeness is not None:
            raise InputError("A Survey is of a known number of people, so it takes neither per nor completeness.")


def _is_size(number: Any) -> bool:
    return isinstance(number, Real) and float(number) >= 1 and float(number).is_integer()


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


def route_of(observation: Observation) -> tuple[Names, Names] | None:
    """The sources and the targets of the flows that an observation counts, if it does."""
    if isinstance(observation, Incidence | Measurement) and observation.target is not None:
        return observation.source, observation.target
    return None


def compartments_of(observation: Observation) -> Names:
    """Those whose people an observation counts."""
    if isinstance(observation, Prevalence | Survey):
        return observation.compartments
    return observation.source if isinstance(observation, Measurement) and observation.target is None else ()


def is_of_one_day(observation: Observation) -> bool:
    """Whether a report is of its own date, and not of all days since the last."""
    return (
        not observation.summed if isinstance(observation, Measurement) else isinstance(observation, Prevalence | Survey)
    )


def further_counts(observation: Observation) -> list[str]:
    """The names of the other counts that an observation works from."""
    names = (getattr(observation, key, None) for key in ("tests", "positives", "tested"))
    return [name for name in names if isinstance(name, str)]
