"""A form of parameter of one's own."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxepi as je


def through_knots(t, level, days, heights):
    return level * jnp.exp(jnp.interp(t, days, heights))


@dataclass(frozen=True)
class Spline(je.ParameterForm):
    """A linear spline on the log scale, with knots spread over the counts. It stays level after the last."""

    level: Any
    knots: int = 4

    tag = "spline"  # In a model file: { spline = 0.3, knots = 6 }
    settings = ("knots",)

    def build(self, slot):
        days = np.linspace(0, slot.timeline.days, self.knots)
        heights = dist.Normal(0.0, 0.3).expand([self.knots])
        return je.Process(through_knots, level=self.level, days=days, heights=heights).build(slot)
