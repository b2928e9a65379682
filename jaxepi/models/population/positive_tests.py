"""Who is tested, and who tests positive (Tan et al., equations 8 to 16), or in a survey."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.core.disease import Disease, life_cycle, people_in
from jaxepi.models.flows import Rates, members
from jaxepi.models.parameters import Run, Value


class Sensing(NamedTuple):
    """How a day's state shows in a stream.

    Attributes:
        weights: Expected events per person in each compartment.
        chance: For binomial noise, ``sum n p**2 / sum n p`` over the trials behind those events.
        bounded: Whether a derived rate had to be held within [0, 1].
    """

    weights: Float[Array, "compartment _"]
    chance: Float[Array, "*group"]
    bounded: Bool[Array, ""]


class Screening(eqx.Module):
    """The parameters of ``PositiveTests``.

    Attributes:
        constants: Those named in ``TEST_PARAMETERS``.
        daily: ``testing_rate`` (e1); or ``tested``, the share of people tested, perhaps with ``positivity``.
    """

    constants: dict[str, Value]
    daily: dict[str, Value]

    def sample(self, run: Run) -> tuple[dict[str, Array], dict[str, Array]]:
        """The constants, and the daily values with two axes."""
        constants = {name: value.at_start(run) for name, value in sorted(self.constants.items())}
        return constants, {name: jnp.atleast_2d(value(run)) for name, value in sorted(self.daily.items())}

    def sensing(self, disease: Disease, values: Rates, state: Float[Array, "compartment group"]) -> Sensing:
        """Today's weights. Rates are derived from the state summed over all groups, never group by group."""
        infected = members(disease, disease.infected)[:, None]
        ill = infected & members(disease, disease.symptomatic)[:, None]
        well = ~infected & _living_among(disease, people_in(disease))
        hit = values["sensitivity"]
        false = 1 - values["specificity"]
        ratio = values["symptomatic_ratio"]
        people, showing = jnp.maximum(state, 0), 1 - values["asymptomatic"]
        uninfected = jnp.sum(people * well) + 1e-9
        with_symptoms = showing * jnp.sum(people * ill)
        without = jnp.sum(people * infected) - with_symptoms
        background = values.get("background_symptoms", 0.0)
        bounded = jnp.array(False)
        if "positivity" in values:
            # Equation 16.
            excess = jnp.maximum(values["positivity"] - false, 1e-9) * uninfected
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
        return Sensing(weights, jnp.sum(weights * chances * people, axis=0) / (positives + 1e-30), bounded)


class Sampling(Screening):
    """The parameters of a ``Survey``: its ``sensitivity`` and ``specificity``, and the daily number ``tested``."""

    compartments: tuple[int, ...] = eqx.field(static=True)

    def sensing(self, disease: Disease, values: Rates, state: Float[Array, "compartment group"]) -> Sensing:
        """Weights that give the share who would test positive, in each group or in all together."""
        living = _living_among(disease, self._surveyed(disease))
        counted = np.isin(np.arange(len(state)), self.compartments)[:, None]
        sizes = jnp.sum(state * living, axis=0)
        sizes = sizes if len(values["tested"]) == len(sizes) else jnp.sum(sizes, keepdims=True)
        chances = jnp.where(counted, values["sensitivity"], living * (1 - values["specificity"]))
        return Sensing(chances / jnp.maximum(sizes, 1e-9)[None], jnp.ones_like(state[0]), jnp.array(False))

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
