"""The interface of an engine."""

import abc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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
from jaxepi.inference.posterior.mode import Mode, NoStart, find_mode, find_modes
from jaxepi.inference.posterior.samplers import Sampled, Sampler, sample_each
from jaxepi.inference.posterior.settings import SamplerSettings
from jaxepi.inference.posterior.target import Prober, Target
from jaxepi.models.density import LogDensity
from jaxepi.models.population.joint import JointModel, Setting
from jaxepi.models.population.predictive import (
    Prediction,
)

States = Float[Array, "time compartment group"]


class FitTask(NamedTuple):
    """What ``fit`` asks an engine to sample, for one series.

    Attributes:
        bound: The model on its counts.
        density: Of the engine's ``model_to_fit``.
        prior_positions: Draws of the prior, from which to look for the mode.
        sampler: The ``method`` that was asked for.
        settings: Its settings.
    """

    bound: BoundPopulation
    density: LogDensity
    prior_positions: np.ndarray
    sampler: Sampler
    settings: SamplerSettings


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

    def prober(self, sampler: Sampler) -> Prober:
        """The program with which the mode is found."""
        return sampler.prober

    def width(self, groups: int) -> int:
        """How many groups, over any particles, one chain steps at once, which decides whether an accelerator pays."""
        return groups

    def explain_no_start(self, bound: BoundPopulation, density: LogDensity, prior_positions: np.ndarray) -> None:
        """Raise a more telling error, if the engine can see why no start is possible."""

    def sample(self, tasks: Sequence[FitTask]) -> list[EngineFit]:
        """Draws for each of some series of one shape. By default the sampler runs from the mode."""
        return [EngineFit(sampled, self) for sampled in sample_from(tasks, modes_for(self, tasks))]

    def maximise(
        self, bound: BoundPopulation, density: LogDensity, prior_positions: np.ndarray, settings: SamplerSettings
    ) -> tuple[np.ndarray, float, "Engine"]:
        """For ``optimise``: the best position, its log likelihood, and the engine with whatever it chose."""
        position = mode_of(self, bound, density, prior_positions).position
        return position, float(log_likelihood_at(density, position)), self

    def method(self, joint: JointModel) -> str:
        """How it ran these arrays, in a sentence or two for the report."""
        return f"The engine is {self.describe()}."


def modes_for(engine: Engine, tasks: Sequence[FitTask]) -> list[Mode]:
    """Each series' mode."""
    first = tasks[0]
    target = Target.of([task.density for task in tasks], engine.prober(first.sampler), first.settings.chains)
    with stopwatch("Finding the mode", first.settings.progress), _explained(engine, *first[:3], alone=len(tasks) == 1):
        return find_modes(target, np.stack([task.prior_positions for task in tasks]))


def mode_of(engine: Engine, bound: BoundPopulation, density: LogDensity, prior_positions: np.ndarray) -> Mode:
    """One mode, with no sampler to follow."""
    with _explained(engine, bound, density, prior_positions, alone=True):
        return find_mode(density, prior_positions)


def sample_from(tasks: Sequence[FitTask], modes: Sequence[Mode]) -> list[Sampled]:
    """Run the tasks' sampler."""
    return sample_each(tasks[0].sampler, [task.density for task in tasks], modes, [task.settings for task in tasks])


@contextmanager
def _explained(
    engine: Engine, bound: BoundPopulation, density: LogDensity, prior_positions: np.ndarray, *, alone: bool
) -> Iterator[None]:
    try:
        yield
    except NoStart:
        if alone:
            engine.explain_no_start(bound, density, prior_positions)
        raise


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
