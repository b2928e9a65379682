"""Reporting delays as probabilities for whole days."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxepi.binding.values import in_float64, is_traced, known_numbers
from jaxepi.core.errors import InputError

MAX_DELAY = 365
_COVERED = 0.995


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
    if probabilities.ndim != 1 or len(probabilities) > MAX_DELAY + 1 or abs(probabilities.sum() - 1) > 0.02:
        raise InputError(
            f"{name} is a distribution, or a list of probabilities for 0, 1, 2... "
            f"up to {MAX_DELAY} days that add up to 1."
        )
    return probabilities / probabilities.sum()


def _discretised(delay: dist.Distribution, name: str) -> np.ndarray:
    if delay.shape() or np.any(np.asarray(getattr(delay.support, "lower_bound", -1)) < 0):
        raise InputError(f"{name} must be one distribution over days from 0, such as Gamma or LogNormal.")
    times = np.arange(MAX_DELAY + 1.0)[:, None] + (0 if delay.support.is_discrete else (np.arange(32) + 0.5) / 32)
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


@jax.jit
def _cdf(delay: dist.Distribution, times: np.ndarray) -> jax.Array:
    return delay.cdf(times)
