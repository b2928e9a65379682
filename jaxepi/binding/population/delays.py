"""Delays as probabilities for whole days."""

import contextlib
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import scipy

from jaxepi.binding.numbers import fixed, in_float64, is_traced, known_numbers
from jaxepi.binding.parameters.builder import ValueBuilder
from jaxepi.compilation.programs import program
from jaxepi.core.arguments import whole_number
from jaxepi.core.delays import Delay
from jaxepi.core.errors import InputError
from jaxepi.core.formula import Formula
from jaxepi.core.parts import Unsaved
from jaxepi.models.parameters import Known, Value
from jaxepi.models.population.delays import GammaDelay

MAX_DELAY = 365
_COVERED = 0.995
_SHORTEST = 1e-3
_SUM_TOLERANCE = 0.02
"""Probabilities that were rounded for a table may miss 1 by this much."""
_TIMES_A_DAY = 32


def lags_of(delay: Any, name: str) -> int:
    """How many probabilities a delay has."""
    if not isinstance(delay, Delay):
        return 1 if delay is None else len(delay_probabilities(delay, name))
    if delay.longest is not None:
        return whole_number(f"{name}: longest", delay.longest, 1, MAX_DELAY) + 1
    mean, sd = (_large_value(part, name) for part in (delay.mean, delay.sd))
    longest = np.ceil(scipy.special.gammaincinv((mean / sd) ** 2, _COVERED) * sd**2 / mean)
    if not longest <= MAX_DELAY:
        raise InputError(f"{name} may be longer than the limit of {MAX_DELAY} days. Give its Delay a longest.")
    return int(longest) + 1


def build_delay(delay: Any, name: str, what: str, build: ValueBuilder) -> Value:
    """A delay's probabilities, whose unknowns are named after ``name``. Messages call it ``what``."""
    if not isinstance(delay, Delay):
        return Known(delay_probabilities(delay, what))
    mean, sd = (build.shared.constant(getattr(delay, part), f"{name}_{part}") for part in ("mean", "sd"))
    if fixed(mean) <= 0 or fixed(sd) <= 0:
        raise InputError(f"{what} needs a mean and a standard deviation above 0.")
    return GammaDelay(mean, sd, lags_of(delay, what) - 1)


def _large_value(part: Any, name: str) -> float:
    """A number, or a prior's mean plus two standard deviations."""
    if is_traced(part) or isinstance(part, Formula | Unsaved):
        raise InputError(f"{name} sets the model's length, which its mean and sd do not show. Give it a longest.")
    if not isinstance(part, dist.Distribution):
        return max(float(np.max(known_numbers(part, name))), _SHORTEST)
    with jax.enable_x64(), jax.ensure_compile_time_eval(), contextlib.suppress(NotImplementedError):
        return float(np.max(in_float64(part).mean + 2 * np.sqrt(in_float64(part).variance)))
    return np.inf


def delay_probabilities(delay: Any, name: str) -> np.ndarray:
    """The probabilities of a report 0, 1, 2... days after the event.

    A continuous delay D from a uniform time U within the day is reported ``floor(U + D)`` days later, which
    keeps its mean. It is cut where 99.5% have been reported.
    """
    if is_traced(delay):
        raise InputError(f"{name} sets the model's length, so its numbers must be known, and not traced by JAX.")
    if isinstance(delay, dist.Distribution):
        return _discretised(delay, name)
    probabilities = known_numbers(delay, name)
    if probabilities.ndim != 1 or len(probabilities) > MAX_DELAY + 1 or abs(probabilities.sum() - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"{name} is a distribution, or a list of probabilities for 0, 1, 2... "
            f"up to {MAX_DELAY} days that add up to 1."
        )
    return probabilities / probabilities.sum()


def _discretised(delay: dist.Distribution, name: str) -> np.ndarray:
    if delay.shape() or np.any(np.asarray(getattr(delay.support, "lower_bound", -1)) < 0):
        raise InputError(f"{name} must be one distribution over days from 0, such as Gamma or LogNormal.")
    times = np.arange(MAX_DELAY + 1.0)[:, None] + (
        0 if delay.support.is_discrete else (np.arange(_TIMES_A_DAY) + 0.5) / _TIMES_A_DAY
    )
    try:
        with jax.enable_x64(), jax.ensure_compile_time_eval():
            reported = np.asarray(_cdf(in_float64(delay), times)).mean(axis=1)
    except NotImplementedError:
        raise InputError(
            f"{name}: numpyro has no cdf for {type(delay).__name__}. Give a list of probabilities."
        ) from None
    if not reported[-1] >= _COVERED:
        raise InputError(f"{name} is longer than the limit of {MAX_DELAY} days too often.")
    reported = reported[: np.argmax(reported >= _COVERED) + 1]
    return np.diff(reported, prepend=0).clip(0) / reported[-1]


@program()
def _cdf(delay: dist.Distribution, times: np.ndarray) -> jax.Array:
    return delay.cdf(times)
