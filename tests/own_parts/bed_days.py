"""An observation of one's own."""

from dataclasses import dataclass

import numpy as np

import jaxepi as je


class Weighted(je.parts.Quantity):
    weights: np.ndarray

    def sensing(self, values, state):
        return je.parts.Sensing(self.weights[:, None])


@dataclass(frozen=True)
class BedDays(je.Observation):
    """Beds in use, added up over each period, when a known share of each compartment is in one."""

    shares: dict

    tag = "bed_days"
    settings = ("shares",)

    def quantity(self, slot):
        weights = np.zeros(len(slot.disease.compartments))
        for compartment, share in self.shares.items():
            weights[list(slot.stages(compartment))] = share
        return Weighted(weights)

    def describe(self):
        return f"counts bed days, at {self.shares} beds a person"
