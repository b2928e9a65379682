"""Positive values in any unit, such as virus in wastewater."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxepi.binding.observations.base import NoiseChoice, Observation, either, noise_of
from jaxepi.binding.observations.slot import StreamSlot
from jaxepi.core.errors import InputError
from jaxepi.core.rates import Parameter
from jaxepi.data.series.counts import typical_values
from jaxepi.models.parameters import Value
from jaxepi.models.population.quantities import Quantity

_USUAL_SHARE = 2e-4
_SCALE_SD = 3.0
"""The scale has a log-normal prior, around that at which the values are of this share of the population."""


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
    noise: NoiseChoice = "log_normal"

    tag = "measurement"
    settings = ("source", "target", "summed")
    counts_people = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.per is not None or noise_of(self).whole:
            raise InputError("A Measurement counts no people, so it takes neither per nor the noise of counts.")

    def quantity(self, slot: StreamSlot) -> Quantity:
        return slot.people_in(self.source) if self.target is None else slot.flows(self.source, self.target)

    def scale_per_share(self, slot: StreamSlot) -> Value | None:
        if self.scale is not None:
            return slot.varying(self.scale, "scale")
        counts = slot.counts[slot.name]
        logs = pd.DataFrame(typical_values(counts) / counts.spans).where(lambda values: values > 0).map(np.log)
        centres = logs.mean().fillna(logs.mean().mean()).fillna(0).to_numpy() - math.log(_USUAL_SHARE)
        return slot.constant(dist.LogNormal(centres if slot.groups else centres[0], _SCALE_SD), "scale")

    def describe(self) -> str:
        if self.target is None:
            return f"is in proportion to the share of people in {either(self.source)} at the end of each date"
        return f"is in proportion to the share of people moving from {either(self.source)} to {either(self.target)}"

    def assumptions(self, name: str) -> dict[str, Any]:
        if self.scale is not None:
            return {f"The scale of {name}": self.scale}
        default = (
            f"The scale of {name} is inferred, and constant. By default its prior is log-normal, with log standard "
            f"deviation {_SCALE_SD:g}, around that at which a usual value stands for {_USUAL_SHARE:.2%} of people."
        )
        return {default: None}

    def of_one_day(self) -> bool:
        return not self.summed

    def is_rate(self) -> bool:
        return True
