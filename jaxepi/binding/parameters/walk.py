"""A parameter that takes random steps."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Integral, Real

import numpy as np
import numpyro.distributions as dist

from jaxepi.binding.numbers import fixed
from jaxepi.binding.parameters.base import ParameterForm, Slot
from jaxepi.binding.parameters.signs import is_signed
from jaxepi.core.errors import InputError
from jaxepi.core.parts import Variation
from jaxepi.core.rates import Constant, Scalar
from jaxepi.core.words import describe
from jaxepi.models.lengths import WEEK
from jaxepi.models.parameters import (
    OF_A_STANDARD_DEVIATION,
    Value,
)
from jaxepi.models.walks import Walk


def default_walk_scale(every: int) -> dist.Distribution:
    """The prior for a walk's steps: about 15% a week. It avoids 0, which would claim a constant rate."""
    return dist.LogNormal(math.log(0.15 * math.sqrt(every / WEEK)), 0.6)


@dataclass(frozen=True)
class RandomWalk(ParameterForm):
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
        signed: Whether steps are added to the value itself, which may then have any sign, so that only formulas can
            read it. By default they are if ``initial`` is 0 or can be negative.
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
    signed: bool | None = None

    tag = "random_walk"
    settings = ("every", "tails", "smooth", "toward_r", "signed")
    variation = Variation.DAILY
    follows_counts = True
    follows_scenarios = ("initial",)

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
        if not isinstance(self.signed, bool | None):
            raise InputError(f"A random walk's signed is true or false, not {self.signed!r}.")

    def build(self, slot: Slot) -> Value:
        signed = is_signed(self.signed, self.initial, slot)
        if signed and self.toward_r is not None:
            raise InputError(f"{slot.name}: a signed walk is no rate of transmission, so it cannot revert toward_r.")
        if self.common is not None and not slot.groups:
            raise InputError(f"{slot.name}: a walk's common part needs a population in groups.")
        level = partial(slot.constant, least=slot.least if signed else 0.0, most=slot.most)
        step_size = partial(slot.constant, precision_power=OF_A_STANDARD_DEVIATION)
        timeline = slot.timeline
        walk = Walk(
            name=slot.name,
            initial=level(self.initial, "initial", reported=False),
            scale=step_size(default_walk_scale(self.every) if self.scale is None else self.scale, "scale"),
            common=None if self.common is None else step_size(self.common, "common", shared=True),
            toward=None if self.toward is None else level(self.toward, "toward"),
            persistence=None if self.persistence is None else slot.constant(self.persistence, "persistence", most=1),
            momentum=None if self.momentum is None else slot.constant(self.momentum, "momentum", most=1),
            every=int(self.every),
            lead_in=timeline.lead_in,
            fitted_days=timeline.days,
            groups=0 if self.common is None else len(slot.groups or ()),
            tails=float(self.tails),
            smooth=self.smooth,
            toward_r=None if self.toward_r is None else float(self.toward_r),
            signed=signed,
            unfinished=np.float64((timeline.lead_in - timeline.days) % self.every / self.every),
        )
        positive = [walk.scale, walk.common] if signed else [walk.scale, walk.common, walk.initial, walk.toward]
        if any(np.any(fixed(part) <= 0) for part in positive if part is not None):
            raise InputError(f"{slot.name}: a random walk's initial value, scale and toward must be above 0.")
        slot.report(timeline.lead_in + self.every * np.arange(walk.intervals(timeline.days)))
        return walk

    def describe(self) -> str:
        signed = is_signed(self.signed, self.initial)
        phrases = {
            "by a standard deviation of {}" if signed else "by a log standard deviation of {}": self.scale,
            "and by {} in all groups together": self.common,
            "reverting toward {}": self.toward,
            "reverting in forecasts to where R is {}": self.toward_r,
            "with a persistence of {}": self.persistence,
            "with a momentum of {}": self.momentum,
            "with tails of {}": self.tails or None,
        }
        kind = "a continuous random walk" if self.smooth else "a random walk"
        opening = f"{kind} from {describe(self.initial)} that steps every {self.every} days"
        details = [phrase.format(describe(value)) for phrase, value in phrases.items() if value is not None]
        return ", ".join([opening, *details])

    def assumptions(self, first_day: int) -> list[str]:
        sentences = []
        if is_signed(self.signed, self.initial):
            sentences.append("Its steps are added to it, so it may have any sign.")
        if self.toward is not None and self.persistence is None:
            sentences.append("If its steps are large, it loses up to 30% of its distance from there each week.")
        sentences.append("The steps go on in forecasts.")
        if self.scale is None:
            prior = describe(default_walk_scale(self.every))
            sentences.append(f"By default their size is inferred, with prior {prior}.")
        return sentences

    def first_value_lasts(self) -> float:
        return self.every

    def counts_from_start(self, dated: bool) -> bool:
        return False
