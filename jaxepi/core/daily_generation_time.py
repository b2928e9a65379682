"""Stages that give a generation time among people, who change compartment only from one day to the next.

Someone who is infected at a meeting is latent from the next day for ``ceil(L)`` days, and then infectious for
``ceil(D)``. So the generation time is ``1 + ceil(L) + age``, where the age of an infection has
``P(age = a) = P(D > a) / E[ceil(D)]``.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy
from scipy.special import gammaincc

from jaxepi.core.generation_time import Period, no_match

_FEWEST_STAGES, _SPARE_STAGES, _MOST_STAGES = 10, 6, 40
_SHORTEST, _TOLERANCE = 0.2, 0.1
_ONE_DAY = Period(0.02, 1)


def daily_latent_and_infectious(mean: float, sd: float) -> tuple[Period, Period]:
    """An exact match with the longest infectious period that a few spare stages allow, since tests detect that."""
    total = max(math.ceil(((mean - 2) / sd) ** 2) + _SPARE_STAGES, _FEWEST_STAGES)
    if mean < 2.5:
        raise no_match(mean, sd, "among people, a latent period takes 2.5 days or more. Use the sir preset")
    if total > _MOST_STAGES:
        least = (mean - 2) / math.sqrt(_MOST_STAGES - _SPARE_STAGES)
        raise no_match(mean, sd, f"that would take over {_MOST_STAGES} stages. The sd must be {least:.3g} or more")
    matches = (_match(mean, sd, count - own, own) for count in range(2, total + 1) for own in range(1, min(count, 6)))
    found = [match for match in matches if match]
    if not found:
        raise no_match(mean, sd, "daily steps cannot give that sd. Are the two the wrong way round?")
    return max(found, key=lambda match: match[1].days)


def daily_latent_and_one_day(mean: float, sd: float) -> tuple[Period, Period]:
    """One infectious day, so that the intervals to a person's cases are independent, as in Wallinga and Teunis (2004).

    The number of latent stages alone sets the sd, so where that would be over 10% off, it is the usual match.
    """
    usual = daily_latent_and_infectious(mean, sd)
    periods = [_with_mean(_whole_days, mean - 1, stages) for stages in range(1, _MOST_STAGES)]
    errors = [abs(math.sqrt(_whole_days(period)[1]) / sd - 1) for period in periods]
    return (periods[int(np.argmin(errors))], _ONE_DAY) if min(errors) <= _TOLERANCE else usual


def daily_infectious_alone(mean: float, sd: float) -> Period:
    """With no latent period, the number of stages alone sets the sd, which must be within 10%."""
    if mean < 1.2:
        raise no_match(mean, sd, "among people it is always over a day")
    periods = [_with_mean(_age, mean - 1, stages) for stages in range(1, _FEWEST_STAGES + 1)]
    nearest = min(periods, key=lambda period: abs(math.sqrt(_age(period)[1]) - sd))
    if abs((own := math.sqrt(_age(nearest)[1])) / sd - 1) > _TOLERANCE:
        raise no_match(mean, sd, f"with no latent period, the nearest sd is {own:.3g}. Use the seir preset")
    return nearest


def _match(mean: float, sd: float, latent_stages: int, stages: int) -> tuple[Period, Period] | None:
    def periods(days: float) -> tuple[Period, Period]:
        infectious = Period(days, stages)
        return _with_mean(_whole_days, mean - 1 - _age(infectious)[0], latent_stages), infectious

    def excess(days: float) -> float:
        latent, infectious = periods(days)
        return _whole_days(latent)[1] + _age(infectious)[1] - sd**2

    # The variance first falls and then rises with the infectious period, and the longer match is wanted.
    grid = np.linspace(_with_mean(_age, mean - 2.2, stages).days, _SHORTEST, 8)
    below = next((index for index, days in enumerate(grid) if excess(days) < 0), 0)
    return periods(scipy.optimize.brentq(excess, grid[below], grid[below - 1])) if below else None


def _with_mean(moments: Callable[[Period], tuple[float, float]], mean: float, stages: int) -> Period:
    return Period(
        scipy.optimize.brentq(lambda days: moments(Period(days, stages))[0] - mean, 1e-3, 2 * mean + 3), stages
    )


def _still_there(period: Period) -> tuple[np.ndarray, np.ndarray]:
    days = np.arange(math.ceil(period.days * (1 + 25 / math.sqrt(period.stages))) + 2)
    return days, gammaincc(period.stages, days * period.stages / period.days)


def _whole_days(period: Period) -> tuple[float, float]:
    """The mean and variance of the period, rounded up."""
    days, there = _still_there(period)
    return there.sum(), (2 * days + 1) @ there - there.sum() ** 2


def _age(period: Period) -> tuple[float, float]:
    days, there = _still_there(period)
    mean = days @ there / there.sum()
    return mean, days**2 @ there / there.sum() - mean**2
