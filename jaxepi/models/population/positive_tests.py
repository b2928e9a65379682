"""Who is tested, and who tests positive (Tan et al., equations 8 to 16), or in a survey."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.core.disease import Disease, life_cycle, people_in
from jaxepi.models.flows import Rates, members
from jaxepi.models.parameters import Run, Value
from jaxepi.models.population.quantities import Quantity, Sensing

_NEARLY_NONE, _NO_POSITIVES = 1e-9, 1e-30
"""What stands in for 0 where it would be divided by."""


class Screening(Quantity):
    """Positive tests among those who come to be tested.

    Attributes:
        constants: The test's accuracy, and who shows symptoms.
        daily: ``testing_rate`` (e1); or ``tested``, the share of people tested, perhaps with ``positivity``.
    """

    disease: Disease = eqx.field(static=True)
    constants: dict[str, Value]
    daily: dict[str, Value]

    def sample(self, run: Run) -> tuple[dict[str, Array], dict[str, Array]]:
        """The constants, and the daily values with two axes."""
        constants = {name: value.at_start(run) for name, value in sorted(self.constants.items())}
        return constants, {name: jnp.atleast_2d(value(run)) for name, value in sorted(self.daily.items())}

    def sensing(self, values: Rates, state: Float[Array, "compartment group"]) -> Sensing:
        """Today's weights. Rates are derived from the state summed over all groups, never group by group."""
        disease = self.disease
        infected = members(disease, disease.infected)[:, None]
        ill = infected & members(disease, disease.symptomatic)[:, None]
        well = ~infected & _living_among(disease, people_in(disease))
        hit = values["sensitivity"]
        false = 1 - values["specificity"]
        ratio = values["symptomatic_ratio"]
        people, showing = jnp.maximum(state, 0), 1 - values["asymptomatic"]
        uninfected = jnp.sum(people * well) + _NEARLY_NONE
        with_symptoms = showing * jnp.sum(people * ill)
        without = jnp.sum(people * infected) - with_symptoms
        background = values.get("background_symptoms", 0.0)
        bounded = jnp.array(False)
        if "positivity" in values:
            # Equation 16.
            excess = jnp.maximum(values["positivity"] - false, _NEARLY_NONE) * uninfected
            derived = ((hit - values["positivity"]) * (without + ratio * with_symptoms) / excess - 1) / (ratio - 1)
            background = jnp.clip(derived, 0, 1)
            bounded = jnp.any((derived < 0) | (derived > 1))
        demand = 1 + (ratio - 1) * background
        rate: Any = values.get("testing_rate")
        if rate is None:
            # Equation 13, with e2 = ratio * e1.
            alive = uninfected + with_symptoms + without
            rate = values["tested"] * alive / (uninfected * demand + ratio * with_symptoms + without)
        bounded |= jnp.any(rate * jnp.maximum(ratio, 1) > 1)
        rate = jnp.minimum(rate, 1 / jnp.maximum(ratio, 1))[None]
        chances = infected * hit + well * false
        weights = rate * chances * (well * jnp.reshape(demand, (1, 1)) + infected + ill * (ratio - 1) * showing)
        positives = jnp.sum(weights * people, axis=0)
        return Sensing(weights, jnp.sum(weights * chances * people, axis=0) / (positives + _NO_POSITIVES), bounded)


class Sampling(Screening):
    """Positive tests in a random sample, given ``sensitivity``, ``specificity`` and the daily number ``tested``."""

    compartments: tuple[int, ...] = eqx.field(static=True)

    def sensing(self, values: Rates, state: Float[Array, "compartment group"]) -> Sensing:
        """Weights that give the share who would test positive, in each group or in all together."""
        living = _living_among(self.disease, self._surveyed(self.disease))
        counted = np.isin(np.arange(len(state)), self.compartments)[:, None]
        sizes = jnp.sum(state * living, axis=0)
        sizes = sizes if len(values["tested"]) == len(sizes) else jnp.sum(sizes, keepdims=True)
        chances = jnp.where(counted, values["sensitivity"], living * (1 - values["specificity"]))
        return Sensing(chances / jnp.maximum(sizes, _NEARLY_NONE)[None], jnp.ones_like(state[0]), jnp.array(False))

    def sample_size(self, daily: Rates) -> Array | None:
        return jnp.asarray(daily["tested"])

    def _surveyed(self, disease: Disease) -> list[str]:
        """All people, or all of the species whose compartments are counted."""
        counted, people = {disease.compartments[index] for index in self.compartments}, people_in(disease)
        kinds = [people, *(species for species in life_cycle(disease).species if species[0] not in people)]
        return [name for kind in kinds if counted & set(kind) for name in kind] or list(people)


def _living_among(disease: Disease, compartments: Sequence[str]) -> Bool[np.ndarray, "compartment 1"]:
    """A species that is all among the ``dead`` is only being kept out of N."""
    among = members(disease, compartments)
    living = among & ~members(disease, disease.dead)
    return (living if living.any() else among)[:, None]
