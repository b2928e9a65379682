"""Descriptions of chance in an epidemic's own course."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.parts import Part
from jaxepi.core.rates import Scalar


@dataclass(frozen=True)
class Stepping:
    """Discrete time, for the chain binomial and the filters on it.

    Args:
        steps_per_day: By default, enough that the fastest typical rate times a step is at most 0.25: up to 16, or
            128 with stages.
        probability: ``"exponential"`` leaves a compartment with probability ``1 - exp(-hazard * dt)``.
            ``"linear"`` takes ``hazard * dt`` itself, as Tan et al. do, and fails if that passes 1.
    """

    steps_per_day: int | None = None
    probability: Literal["exponential", "linear"] = "exponential"

    def __post_init__(self) -> None:
        if self.steps_per_day is not None and not (
            isinstance(self.steps_per_day, Integral) and 1 <= self.steps_per_day <= 1024
        ):
            raise InputError(f"steps_per_day must be a whole number from 1 to 1,024, not {self.steps_per_day!r}.")
        if self.probability not in ("exponential", "linear"):
            raise unknown_name("probability", self.probability, ("exponential", "linear"))


@dataclass(frozen=True, kw_only=True)
class TransmissionNoise(Part):
    """Day-to-day noise and super-spreading events in transmission (Han et al., equations 3.2 and 3.3).

    On each chosen entry of the transmission matrix, ``beta dt`` gains ``volatility dW + jump_height dN``. A
    jump is an impulse: it infects ``jump_height * prevalence * S`` people at once, or all of S.

    Args:
        volatility: Per root day; a number or a prior.
        jump_rate: Events a day on each entry; a number or a prior.
        jump_height: A number, or a numpyro distribution from which each event draws.
        entries: Pairs (group infected, group infecting). By default, every group with itself.
        jumps_per_day: The most events that a day has room for. More are reported as a failure.
    """

    volatility: Scalar = 0.0
    jump_rate: Scalar = 0.0
    jump_height: Scalar = 1.0
    entries: Sequence[tuple[str, str]] | None = None
    jumps_per_day: int = 6

    settings = ("entries", "jumps_per_day")

    def __post_init__(self) -> None:
        if not isinstance(self.jumps_per_day, Integral) or not 0 <= self.jumps_per_day <= 1000:
            raise InputError(f"jumps_per_day must be a whole number from 0 to 1,000, not {self.jumps_per_day!r}.")
