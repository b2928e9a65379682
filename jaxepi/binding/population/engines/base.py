"""The interface of an engine."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
import numpyro
from jaxtyping import Array, Float

from jaxepi.binding.population.layout import BoundPopulation
from jaxepi.compilation.programs import program
from jaxepi.core.descriptions import PopulationDescription
from jaxepi.core.parts import Part
from jaxepi.core.progress import stopwatch
from jaxepi.inference.posterior.mode import Mode, find_mode
from jaxepi.inference.posterior.samplers import Sampled, Sampler, SamplerSettings, sample
from jaxepi.models.density import LogDensity
from jaxepi.models.population.joint import JointModel, Setting
from jaxepi.models.population.predictive import (
    Prediction,
)

States = Float[Array, "time compartment group"]


class FitTask(NamedTuple):
    """What ``fit`` asks an engine to sample.

    Attributes:
        bound: The model on its counts.
        density: Of the engine's ``model_to_fit``.
        prior_positions: Draws of the prior, from which to look for the mode.
        sampler: The ``method`` that was asked for.
        settings: Its settings.
        wait_for_programs: Returns once what ``compile_ahead`` gave is done.
    """

    bound: BoundPopulation
    density: LogDensity
    prior_positions: np.ndarray
    sampler: Sampler
    settings: SamplerSettings
    wait_for_programs: Callable[[], None]


class EngineFit(NamedTuple):
    """Draws with their verdict, the engine with whatever it chose, and any key with which each draw was filtered."""

    sampled: Sampled
    engine: "Engine"
    keys: np.ndarray | None = None


class Engine(Part):
    """How an epidemic runs and meets its counts: the ``engine`` of ``fit``, which finds it by its ``tag`` too.

    Its four abstract methods are pure JAX, for one draw. ``joint`` is what ``Model.arrays`` gives, and ``setting`` what
    its ``at`` does. ``DeterministicEngine`` fills in all four, and ``FilteringEngine`` the last.

    Attributes:
        filters: Whether the epidemic is random, so that its states rest on the counts and its methods get a key.
        noisy_likelihood: Whether the likelihood is a random estimate, with no exact gradient.
        normal_noise: Whether it takes counts as normal, which does not suit low ones.
        pads: Whether it stands still after ``Epidemic.real_days``, so that series of like lengths share its programs.
    """

    family = "engine"
    filters: ClassVar[bool] = True
    noisy_likelihood: ClassVar[bool] = False
    normal_noise: ClassVar[bool] = False
    pads: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """Its own tag, or else the name of its class."""
        return vars(type(self)).get("tag") or type(self).__name__

    @abc.abstractmethod
    def log_likelihood(self, joint: JointModel, setting: Setting) -> Float[Array, ""]:
        """Of all the counts; minus infinity where the setting is impossible."""

    @abc.abstractmethod
    def predict(self, joint: JointModel, setting: Setting, key: Any) -> Prediction:
        """The fitted counts. A filter predicts each from those before it, and draws its ``final`` state."""

    @abc.abstractmethod
    def states(self, joint: JointModel, setting: Setting, key: Any, filtered: bool) -> States:
        """People at t = 0, 1... given all the counts, or if ``filtered`` given those so far."""

    @abc.abstractmethod
    def project(
        self, joint: JointModel, setting: Setting, key: Any, final: Array | None, first_day: int
    ) -> tuple[Prediction, States]:
        """Run from ``first_day`` with no regard to counts, from a ``final`` state if any. The states end each day."""

    def prepare(self, model: PopulationDescription, joint: JointModel) -> JointModel:
        """Refuse what the engine cannot take, and give the arrays any steps that it needs."""
        return joint

    def numpyro_model(self, joint: JointModel) -> Any:
        """A pytree that runs as a numpyro model with a gradient, and whose ``sample_setting`` samples the unknowns."""
        return _WithLikelihood(joint, self)

    def model_to_fit(self, joint: JointModel) -> Any:
        """The same, as ``fit`` should first sample it."""
        return self.numpyro_model(joint)

    def compile_ahead(
        self, density: LogDensity, sampler: Sampler, settings: SamplerSettings
    ) -> list[Callable[[], Any]]:
        """Work that other threads can do while the mode is found."""
        work = sampler.prepare(density, settings)
        return [] if work is None else [work]

    def find_mode(self, bound: BoundPopulation, density: LogDensity, prior_positions: np.ndarray) -> Mode:
        """The mode of its numpyro model."""
        return find_mode(density, prior_positions)

    def sample(self, task: FitTask) -> EngineFit:
        """Draws of the posterior. By default the sampler runs once from the mode."""
        return EngineFit(sample(task.sampler, task.density, mode_for(self, task), task.settings), self)

    def maximise(
        self, bound: BoundPopulation, density: LogDensity, prior_positions: np.ndarray, settings: SamplerSettings
    ) -> tuple[np.ndarray, float, "Engine"]:
        """For ``optimise``: the best position, its log likelihood, and the engine with whatever it chose."""
        position = self.find_mode(bound, density, prior_positions).position
        return position, float(log_likelihood_at(density, position)), self

    def method(self, joint: JointModel) -> str:
        """How it ran these arrays, in a sentence or two for the report."""
        return f"The engine is {self.describe()}."


def mode_for(engine: Engine, task: FitTask) -> Mode:
    """The mode, once the programs that were started meanwhile are compiled too."""
    with stopwatch("Compiling, and finding the mode", task.settings.progress):
        mode = engine.find_mode(task.bound, task.density, task.prior_positions)
        task.wait_for_programs()
    return mode


@program()
def log_likelihood_at(density: LogDensity, position: Array) -> Array:
    """A density less its prior."""
    return density(position) - density.log_prior(position)


class _WithLikelihood(eqx.Module):
    joint: JointModel
    engine: Engine = eqx.field(static=True)

    def sample_setting(self) -> Setting:
        return self.joint.sample_setting()

    def __call__(self) -> None:
        numpyro.factor("counts", self.engine.log_likelihood(self.joint, self.sample_setting()))
