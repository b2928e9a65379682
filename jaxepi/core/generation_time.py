"""Stages that give a generation time of a known mean and standard deviation.

With a latent period L in m stages and an infectious period D in n (Svensson 2007)::

    mean = L + D (n + 1) / (2 n)
    variance = L**2 / m + D**2 (n + 1) (n + 5) / (12 n**2)
"""

import math
from typing import NamedTuple

from jaxepi.core.errors import InputError

_MOST_STAGES = 24
_SHORTEST_STAGE = 0.05
_TOLERANCE = 0.05


class Period(NamedTuple):
    """The mean days in a compartment, and its number of stages."""

    days: float
    stages: int


def latent_and_infectious(mean: float, sd: float) -> tuple[Period, Period]:
    """An exact match, with one infectious stage and the fewest latent ones. Those are nearest to a gamma."""
    stages = max(math.ceil((mean / sd) ** 2 - 1 - 1e-9), 1)
    infectious = (mean + math.sqrt(max(stages * ((stages + 1) * sd**2 - mean**2), 0))) / (stages + 1)
    if stages > _MOST_STAGES:
        raise no_match(
            mean,
            sd,
            f"that would take {stages} stages, and the limit is {_MOST_STAGES}. The sd must be "
            f"{mean / math.sqrt(_MOST_STAGES + 1):.3g} or more",
        )
    if sd > (1 + _TOLERANCE) * mean:
        raise no_match(mean, sd, "stages cannot give an sd above the mean. Are the two the wrong way round?")
    if mean - infectious < _SHORTEST_STAGE * stages:
        raise no_match(mean, sd, "it leaves next to no time for the latent stages. Use the sir preset")
    return Period(mean - infectious, stages), Period(infectious, 1)


def infectious_alone(mean: float, sd: float) -> Period:
    """With no latent period, the number of stages alone sets the sd, which must be within 5%."""
    sds = {stages: mean * math.sqrt((stages + 5) / (3 * stages + 3)) for stages in range(1, _MOST_STAGES + 1)}
    stages = next((stages for stages, own in sds.items() if abs(own / sd - 1) <= _TOLERANCE), None)
    if stages is None:
        nearest = min(sds.values(), key=lambda own: abs(own - sd))
        raise no_match(
            mean,
            sd,
            f"with no latent period, the nearest sd is {nearest:.3g}" + (". Use the seir preset" if sd < mean else ""),
        )
    return Period(2 * mean * stages / (stages + 1), stages)


def no_match(mean: float, sd: float, reason: str) -> InputError:
    """The error for a generation time that no stages give."""
    ending = "" if reason.endswith("?") else "."
    return InputError(f"No stages give a generation time of mean {mean:g} and sd {sd:g} days: {reason}{ending}")
