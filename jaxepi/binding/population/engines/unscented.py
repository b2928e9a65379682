"""The unscented Kalman filter as an engine."""

from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.binding.population import failures
from jaxepi.binding.population.engines.base import States
from jaxepi.binding.population.engines.filtering import FilteringEngine
from jaxepi.binding.population.layout import BoundPopulation
from jaxepi.compilation.programs import program
from jaxepi.core.descriptions import PopulationDescription
from jaxepi.core.errors import listing
from jaxepi.core.findings import announce
from jaxepi.inference.filters.smoothing import draw_path, draw_state
from jaxepi.inference.filters.ukf import check_suits, unscented_filter, without_negatives
from jaxepi.models.density import LogDensity, setting_at
from jaxepi.models.population.augmented_state import AugmentedState
from jaxepi.models.population.joint import JointModel, Setting
from jaxepi.models.population.noises.families import with_moments
from jaxepi.models.population.predictive import (
    Prediction,
    StreamPrediction,
    bounded_share,
)


@dataclass(frozen=True)
class Unscented(FilteringEngine):
    """The chain binomial's likelihood by the unscented Kalman filter (Tan et al.)."""

    tag = "ukf"
    normal_noise = True

    def describe(self) -> str:
        return "the unscented Kalman filter"

    def prepare(self, model: PopulationDescription, joint: JointModel) -> JointModel:
        check_suits(joint)
        censored = listing(stream.name for stream in joint.streams if stream.periods.limits is not None)
        if censored:
            note = f"The ukf engine takes the withheld values of {censored} as missing. The others use their limits."
            announce([note], stacklevel=5, code="method")
        return super().prepare(model, joint)

    def log_likelihood(self, joint: JointModel, setting: Setting) -> Float[Array, ""]:
        return unscented_filter(joint, setting).log_likelihood

    def predict(self, joint: JointModel, setting: Setting, key: Any) -> Prediction:
        filtered = unscented_filter(joint, setting)
        streams = tuple(
            StreamPrediction(*with_moments(innovation.mean, innovation.variance, stream.whole), innovation.log_density)
            for stream, innovation in zip(joint.streams, filtered.innovations, strict=True)
        )
        last_belief = jax.tree.map(itemgetter(-1), filtered.beliefs)
        return Prediction(
            streams,
            ok=jnp.isfinite(filtered.log_likelihood),
            bounded=bounded_share(joint, setting, filtered.predicted),
            final=without_negatives(joint, draw_state(key, last_belief)),
        )

    def states(self, joint: JointModel, setting: Setting, key: Any, filtered: bool) -> States:
        if filtered:
            ends = draw_state(key, unscented_filter(joint, setting).beliefs)
            path = jnp.concatenate([AugmentedState(joint, setting).initial()[None], ends])
        else:
            path = draw_path(key, unscented_filter(joint, setting, pairs=True).beliefs)
        return jax.vmap(partial(without_negatives, joint))(path)[:, : len(joint.disease.compartments)]

    def explain_no_start(self, bound: BoundPopulation, density: LogDensity, prior_positions: np.ndarray) -> None:
        """If it is because probabilities pass 1, it says where."""
        setting = setting_at(bound.joint, density.constrain(np.median(prior_positions, axis=0)))
        initial = np.asarray(setting.epidemic.initial)
        means = _filtered(bound.joint, setting).beliefs.mean[:-1, : len(initial)]
        failures.check_probabilities(bound, setting.epidemic, np.concatenate([initial[None], means]))


_filtered = program()(unscented_filter)
