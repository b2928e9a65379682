"""What differs between the engines once a model is bound: its density, predictions and hidden course."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from jaxepi.binding.population.alignment import Data
from jaxepi.binding.population.layout import BoundPopulation, bind
from jaxepi.binding.values import is_traced
from jaxepi.core.arguments import one_of, whole_number
from jaxepi.core.descriptions import PopulationDescription
from jaxepi.core.disease import noise_of
from jaxepi.core.errors import InputError, listing
from jaxepi.core.findings import announce
from jaxepi.core.flows import Transition
from jaxepi.core.keys import key_from
from jaxepi.core.randomness import Stepping
from jaxepi.core.stages import is_staged
from jaxepi.inference.filters import filter_draws, ukf
from jaxepi.inference.parallel import map_batches
from jaxepi.models.density import Values
from jaxepi.models.flows import rate_of
from jaxepi.models.population import predictive
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.padding import padded, resized
from jaxepi.models.population.predictive import Prediction, StreamPrediction
from jaxepi.models.population.seeding import Seeding
from jaxepi.models.population.spread import Spread
from jaxepi.models.population.step_size import fastest_rate, typical_rates
from jaxepi.models.population.streams import Stream

ENGINES = ("ode", "ukf", "particle")

_SMALL_BATCH = 20


@dataclass(frozen=True)
class Engine:
    """One of ``ENGINES``, with its number of particles if it has any. ``seeding`` is as in ``JointModel``."""

    name: str = "ode"
    particles: int | None = None
    seeding: Seeding = field(default_factory=Seeding)

    @staticmethod
    def checked(name: str, particles: Any) -> "Engine":
        """From a user's arguments."""
        if particles is not None and name != "particle":
            raise InputError("particles applies to the particle engine only.")
        return Engine(name, particles and whole_number("particles", particles, 2, 1_000_000))

    @property
    def filters(self) -> bool:
        return self.name != "ode"

    def bind(self, model: PopulationDescription, data: Data) -> BoundPopulation:
        """The model on its counts, with the engine's steps. It refuses a model that the engine cannot take."""
        bound = bind(model, data, self.seeding)
        if one_of("engine", self.name, ENGINES) == "ode" and model.noise is not None:
            raise InputError("The ode engine cannot take noise on transmission. Use the particle engine.")
        if self.name == "ode" or model.noise is not None:
            check_no_gamma_noise(model, "the jump SDE" if model.noise else "the ode engine", "ukf or particle")
        if self.name == "ukf":
            ukf.check_suits(bound.joint)
            censored = listing(stream.name for stream in bound.joint.streams if stream.periods.limits is not None)
            note = f"The ukf engine takes the withheld values of {censored} as missing. The others use their limits."
            announce([note] if censored else [], stacklevel=4, code="method")
        return replace(bound, joint=with_steps(model, bound.joint)) if self.filters else bound

    def smooth_model(self, joint: JointModel) -> Any:
        """The numpyro model with a gradient: the engine's own, or for particles the nearest there is."""
        return ukf.UnscentedModel(joint) if self.filters and not ukf.obstacle(joint) else joint

    def predict(self, joint: JointModel, values: Values) -> Prediction:
        """The fitted counts. A filter predicts each from those before it."""
        if not self.filters:
            padded_model = padded(joint)
            prediction = map_batches(partial(predictive.predict, padded_model), resized(values, padded_model))
            streams = tuple(map(_in_real_rows, prediction.streams, joint.streams))
            return prediction._replace(streams=streams, for_walks=resized(prediction.for_walks, joint))
        return map_batches(
            lambda batch: filter_draws.predict_one_step(joint, batch, self.particles), values, _SMALL_BATCH
        )

    def project(self, joint: JointModel, values: Values, first_day: int) -> Prediction:
        """Counts with no regard to the data from ``first_day`` on. ``values`` must come from ``with_keys``."""
        if not self.filters:
            return self.predict(joint, values)
        return map_batches(lambda batch: filter_draws.project(joint, batch, first_day), values)

    def course(self, fitted: JointModel, joint: JointModel, values: Values, quantity: str) -> np.ndarray:
        """``"filtered"`` states, or what ``read_off`` gives, over the days of ``joint``."""
        if not self.filters:
            padded_model, today = padded(joint), np.array(fitted.days - 1)
            found = map_batches(
                lambda batch: predictive.latent_paths(padded_model, batch, quantity, today),
                resized(values, padded_model),
                _SMALL_BATCH,
            )
            return _without_last(padded_model.days - joint.days, found)
        run = partial(filter_draws.filtered_course, fitted, joint)
        return map_batches(lambda batch: run(batch, quantity, self.particles), values, _SMALL_BATCH)

    def where_counts_end(self, prediction: Prediction) -> Values:
        """What forecasts go on from: a filter's last state, and R for the walks that revert toward one."""
        return ({filter_draws.FINAL: prediction.final} if self.filters else {}) | (prediction.for_walks or {})

    def with_keys(self, values: Values, seed: int) -> Values:
        """Give each draw its own random numbers to run on with, if the engine uses any."""
        return self._keyed(values, filter_draws.FORECAST_KEY, key_from(seed, 10))

    def with_filter_keys(self, values: Values, seed: int) -> Values:
        """Likewise for filtering."""
        return self._keyed(values, filter_draws.KEY, key_from(seed, 9))

    def _keyed(self, values: Values, name: str, key: np.ndarray) -> Values:
        keys = np.random.default_rng(key).integers(2**32, size=(len(next(iter(values.values()))), 2), dtype=np.uint32)
        return values | {name: keys} if self.filters else values


def _in_real_rows(prediction: StreamPrediction, stream: Stream) -> StreamPrediction:
    rows = np.size(stream.periods.last_days)
    expected, overdispersion, log_likelihood = (part[:, :rows] for part in prediction[:3])
    return StreamPrediction(expected, overdispersion, log_likelihood, prediction.constants)


def _without_last(days: int, course: Any) -> Any:
    if isinstance(course, Spread):
        daily = {name: _without_last(days, part) for name, part in course._asdict().items() if name != "growth"}
        return course._replace(**daily)
    return course[:, : course.shape[1] - days]


def with_steps(model: PopulationDescription, joint: JointModel) -> JointModel:
    """The joint model as a jump SDE if it has noise, or else in discrete time, with steps that suit its rates."""
    stepping = model.stepping or Stepping()
    staged = is_staged(joint.disease)
    steps = stepping.steps_per_day or int(np.clip(np.ceil(fastest_rate(joint) / 0.25), 1, 128 if staged else 16))
    if joint.shocks is not None:
        return replace(joint, steps_per_day=steps)
    if staged and stepping.probability == "exponential" and not is_traced((joint.rates, joint.mixing)):
        announce(_lengthened_stages(model, joint, steps), stacklevel=4, code="odd-model")
    return replace(joint, stepping=replace(stepping, steps_per_day=steps))


def _lengthened_stages(model: PopulationDescription, joint: JointModel, steps: int) -> Iterator[str]:
    """Each stage lasts a step at least, so many stages in few steps do not keep their mean."""
    rates = typical_rates(joint)
    for flow in model.disease.flows:
        if (
            isinstance(flow, Transition)
            and flow.stages > 1
            and (rate_per_step := float(rate_of(flow, rates)) / steps) > 0.3
        ):
            yield (
                f"At {steps} step(s) a day, the {flow.stages} stages of {flow.source} last "
                f"{rate_per_step / -np.expm1(-rate_per_step):.2g} times as long as their rate says. Take more steps with Stepping."
            )


def check_no_gamma_noise(model: PopulationDescription, engine: str, suitable: str) -> None:
    """Refuse noise on a flow, which needs the chain binomial."""
    for flow, name in zip((edge.flow for edge in model.disease.edges), model.disease.edge_names, strict=True):
        if noise_of(flow) is not None:
            remedy = "Leave one kind of noise out" if model.noise else f"Use the {suitable} engine"
            raise InputError(f"The flow {name} has gamma noise, which {engine} cannot take. {remedy}.")
