"""Engines that follow a random epidemic through its counts."""

from typing import Any

from jaxtyping import Array

from jaxepi.binding.population.engines.base import Engine, States
from jaxepi.binding.population.engines.steps import check_no_gamma_noise, with_steps
from jaxepi.core.descriptions import PopulationDescription
from jaxepi.inference.filters.particles import run_on
from jaxepi.models.population.joint import JointModel, Setting
from jaxepi.models.population.predictive import (
    Prediction,
    stream_predictions,
)


class FilteringEngine(Engine):
    """An engine for the chain binomial or the jump SDE. Forecasts simulate on from the ``final`` state of ``predict``.

    That state has the compartments, then each stream's reports that are not yet due.
    """

    def prepare(self, model: PopulationDescription, joint: JointModel) -> JointModel:
        if model.noise is not None:
            check_no_gamma_noise(model, "the jump SDE", "ukf or particle")
        return with_steps(model, joint)

    def project(
        self, joint: JointModel, setting: Setting, key: Any, final: Array | None, first_day: int
    ) -> tuple[Prediction, States]:
        states, expectations, ok = run_on(key, joint, setting, final, first_day)
        states = states[:, : len(joint.disease.compartments)]
        streams = stream_predictions(joint, setting, expectations)
        return Prediction(streams, ok & setting.holds(states, first_day)), states

    def method(self, joint: JointModel) -> str:
        stepping = joint.stepping
        epidemic = f"The epidemic is a jump SDE, followed by {self.describe()}. R0 and R(t) leave the jumps out."
        if stepping is not None:
            epidemic = (
                f"The epidemic is a chain binomial with {stepping.steps_per_day} step(s) a day and "
                f"{stepping.probability} probabilities, followed by {self.describe()}. R0 and R(t) are those of these "
                "steps."
            )
        return f"{epidemic} The fit shown for each count is its prediction from the earlier ones."
