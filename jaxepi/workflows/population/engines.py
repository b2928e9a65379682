"""What differs between the engines once a model is bound: its density, predictions and hidden course."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.core.errors import InputError
from jaxepi.core.randomness import Stepping
from jaxepi.inference.filters import filter_draws
from jaxepi.inference.filters.ukf import UnscentedModel
from jaxepi.inference.keys import key_from
from jaxepi.inference.parallel import map_batches
from jaxepi.models.density import Values
from jaxepi.models.population import predictive
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.pace import fastest_rate
from jaxepi.models.population.predictive import Prediction
from jaxepi.workflows.arguments import one_of
from jaxepi.workflows.population.binding import Bound

if TYPE_CHECKING:
    from jaxepi.workflows.population.model import Model

ENGINES = ("ode", "ukf", "particle")

_SMALL_BATCH = 20


@dataclass(frozen=True)
class Engine:
    """One of ``ENGINES``, with its number of particles if it has any. ``by_strain`` is as in ``JointModel``."""

    name: str = "ode"
    particles: int | None = None
    by_strain: bool = True

    @property
    def filters(self) -> bool:
        return self.name != "ode"

    def prepare(self, model: "Model", bound: Bound) -> Bound:
        """Check that the engine suits the model, and give the model its steps."""
        if one_of("engine", self.name, ENGINES) != "particle" and model.noise is not None:
            raise InputError(f"The {self.name} engine cannot take noise on transmission. Use the particle engine.")
        if self.name == "ukf" and not observes_each_group(bound.joint):
            raise InputError(
                "The UKF filters each group by its own counts, but these are totals. Use the ode or particle engine."
            )
        joint = replace(bound.joint, by_strain=self.by_strain or len(model.disease.strains) < 2)
        return replace(bound, joint=with_steps(model, joint) if self.filters else joint)

    def smooth_model(self, joint: JointModel) -> Any:
        """The numpyro model with a gradient: the engine's own, or for particles the nearest there is."""
        return UnscentedModel(joint) if self.filters and joint.shocks is None and observes_each_group(joint) else joint

    def predict(self, joint: JointModel, values: Values) -> Prediction:
        """The fitted counts. A filter predicts each from those before it."""
        if not self.filters:
            return map_batches(partial(predictive.predict, joint), values)
        return map_batches(
            lambda batch: filter_draws.predict_one_step(joint, batch, self.particles), values, _SMALL_BATCH
        )

    def project(self, joint: JointModel, values: Values, first_day: int) -> Prediction:
        """Counts with no regard to the data from ``first_day`` on. ``values`` must come from ``with_keys``."""
        if not self.filters:
            return self.predict(joint, values)
        return map_batches(lambda batch: filter_draws.project(joint, batch, first_day), values)

    def course(self, fitted: JointModel, joint: JointModel, values: Values, quantity: str) -> np.ndarray:
        """``"states"``, ``"filtered"`` or ``"reproduction_number"`` over the days of ``joint``."""
        if not self.filters:
            return map_batches(lambda batch: predictive.latent_course(joint, batch, quantity), values, _SMALL_BATCH)
        run = partial(filter_draws.filtered_course, fitted, joint, quantity=quantity, particles=self.particles)
        return map_batches(run, values, _SMALL_BATCH)

    def with_keys(self, values: Values, seed: int, name: str = filter_draws.FORECAST_KEY) -> Values:
        """Give each draw its own random numbers, if the engine uses any."""
        shape = (len(next(iter(values.values()))), 2)
        purpose = 9 if name == filter_draws.KEY else 10
        keys = np.random.default_rng(key_from(seed, purpose)).integers(2**32, size=shape, dtype=np.uint32)
        return values | {name: keys} if self.filters else values


def with_steps(model: "Model", joint: JointModel) -> JointModel:
    """The joint model as a jump SDE if it has noise, or else in discrete time, with steps that suit its rates."""
    stepping = model.stepping or Stepping()
    steps = stepping.steps_per_day or int(np.clip(np.ceil(fastest_rate(joint) / 0.25), 1, 16))
    if joint.shocks is not None:
        return replace(joint, steps_per_day=steps)
    return replace(joint, stepping=replace(stepping, steps_per_day=steps))


def observes_each_group(joint: JointModel) -> bool:
    """Whether every stream has a series for each group."""
    return all(np.shape(stream.periods.counts)[1] == np.size(joint.population) for stream in joint.streams)
