"""Engines whose epidemic follows from its parameters alone."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.binding.population.engines.base import Engine, States
from jaxepi.binding.population.engines.steps import check_no_gamma_noise
from jaxepi.core.descriptions import PopulationDescription
from jaxepi.core.errors import InputError
from jaxepi.models.density import traced
from jaxepi.models.population.epidemic import Epidemic, Trajectory
from jaxepi.models.population.joint import JointModel, Setting
from jaxepi.models.population.predictive import (
    Prediction,
    bounded_share,
    feedback_of,
    stream_predictions,
)


class DeterministicEngine(Engine):
    """An engine with no chance in the epidemic itself. A subclass needs only ``solve``.

    A fit's predictions, states and forecasts all follow from its ``trajectory``.
    """

    filters = False

    @abc.abstractmethod
    def solve(self, epidemic: Epidemic) -> Trajectory:
        """The trajectory, with a reverse-mode gradient. ``run_days`` and ``vector_field`` do most of the work."""

    def trajectory(self, setting: Setting) -> Trajectory:
        """That of one draw, for predictions and states, which need no gradient."""
        return self.solve(setting.epidemic)

    def prepare(self, model: PopulationDescription, joint: JointModel) -> JointModel:
        if model.noise is not None:
            raise InputError(f"The {self.name} engine cannot take noise on transmission. Use the particle engine.")
        check_no_gamma_noise(model, f"the {self.name} engine", "ukf or particle")
        return joint

    def numpyro_model(self, joint: JointModel) -> Any:
        return _Solved(joint, self)

    def log_likelihood(self, joint: JointModel, setting: Setting) -> Float[Array, ""]:
        trajectory = self.solve(setting.epidemic)
        _, sites = traced(lambda: joint.declare_reports(setting, trajectory), jax.random.key(0))
        return jnp.sum(jnp.array([jnp.sum(site["fn"].log_prob(site["value"])) for site in sites.values()]))

    def predict(self, joint: JointModel, setting: Setting, key: Any) -> Prediction:
        return self.project(joint, setting, key, None, 0)[0]

    def states(self, joint: JointModel, setting: Setting, key: Any, filtered: bool) -> States:
        return self.trajectory(setting).states

    def project(
        self, joint: JointModel, setting: Setting, key: Any, final: Array | None, first_day: int
    ) -> tuple[Prediction, States]:
        trajectory = self.trajectory(setting)
        return prediction_from(joint, setting, trajectory), trajectory.states[1 + first_day :]


def prediction_from(joint: JointModel, setting: Setting, trajectory: Trajectory, *, scored: bool = True) -> Prediction:
    """What a trajectory gives in every stream. Unless it is ``scored``, it has no log likelihood and no feedback."""
    states = trajectory.states[1:]
    return Prediction(
        stream_predictions(joint, setting, joint.expected(setting, trajectory), scored=scored),
        ok=setting.holds(states) & trajectory.ok,
        bounded=bounded_share(joint, setting, states),
        feedback=feedback_of(joint, setting.epidemic, trajectory.states) if scored else None,
    )


class _Solved(eqx.Module):
    joint: JointModel
    engine: DeterministicEngine = eqx.field(static=True)

    def sample_setting(self) -> Setting:
        return self.joint.sample_setting()

    def __call__(self, observe: bool = True) -> None:
        setting = self.sample_setting()
        self.joint.declare_reports(setting, self.engine.solve(setting.epidemic), observe)
