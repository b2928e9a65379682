"""What a filtered model implies for each posterior draw, as ``predictive`` gives it for the ODE.

Each draw has a ``KEY`` among its values, so that its states come out the same whenever they are asked for.
``particles`` is the number of particles, or ``None`` for the unscented filter.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.compilation.programs import program
from jaxepi.core.keys import as_key
from jaxepi.inference.filters.particles import particle_filter, propagate, starting_cloud
from jaxepi.inference.filters.smoothing import draw_path, draw_state
from jaxepi.inference.filters.ukf import Innovation, unscented_filter, without_negatives
from jaxepi.models.density import Values, setting_at
from jaxepi.models.population.augmented_state import AugmentedState, Day
from jaxepi.models.population.joint import JointModel, Setting
from jaxepi.models.population.predictive import (
    Prediction,
    StreamPrediction,
    bounded_share,
    for_reverting_walks,
    read_off,
)
from jaxepi.models.population.streams import Stream

KEY = "filter_key"
FINAL = "filter_final_state"
FORECAST_KEY = "forecast_key"


@program(2)
def predict_one_step(model: JointModel, values: Values, particles: int | None) -> Prediction:
    """Each count as predicted from the earlier ones, and a draw of the state where the counts end."""

    def one(values: Values) -> Prediction:
        setting = setting_at(model, values)
        prediction = filtered_by(as_key(values[KEY]), setting)
        final = jnp.asarray(prediction.final)[None, : len(model.disease.compartments)]
        return prediction._replace(for_walks=for_reverting_walks(model, setting.epidemic, final))

    def filtered_by(key: Array, setting: Setting) -> Prediction:
        if particles is not None:
            run = particle_filter(key, model, setting, particles)
            parts = zip(run.expectations, run.log_densities, setting.reporting, strict=True)
            streams = tuple(StreamPrediction(*e, cells, reporting.constants) for e, cells, reporting in parts)
            return Prediction(
                streams,
                jnp.isfinite(run.log_likelihood),
                bounded_share(model, setting, run.predicted),
                run.filtered[-1],
            )
        filtered = unscented_filter(model, setting)
        streams = tuple(map(_as_prediction, model.streams, filtered.innovations))
        final = without_negatives(model, draw_state(key, jax.tree.map(lambda days: days[-1], filtered.beliefs)))
        return Prediction(
            streams, jnp.isfinite(filtered.log_likelihood), bounded_share(model, setting, filtered.predicted), final
        )

    return jax.lax.map(one, values)


def _as_prediction(stream: Stream, innovation: Innovation) -> StreamPrediction:
    """The stream's own kind of noise, with the filter's mean and variance."""
    mean = jnp.maximum(innovation.mean, 1e-3 * (jnp.sqrt(innovation.variance) if stream.family == "log_normal" else 1))
    extra = jnp.maximum(innovation.variance - stream.chance_variance(mean), -0.999 * mean)
    return StreamPrediction(mean, extra / mean**2, innovation.log_density, {})


@program(2)
def project(model: JointModel, values: Values, first_day: int) -> Prediction:
    """Simulate each draw on from its final state, or from its initial one if ``first_day`` is 0."""

    def one(values: Values) -> Prediction:
        setting = setting_at(model, values)
        states, expectations, ok = _run_on(model, setting, values, first_day)
        streams = []
        for stream, expectation, reporting in zip(model.streams, expectations, setting.reporting, strict=True):
            mean, overdispersion = (daily[stream.periods.last_days - first_day, 0] for daily in expectation)
            streams.append(StreamPrediction(mean, overdispersion, 0 * mean, reporting.constants))
        states, for_walks = states[:, : len(model.disease.compartments)], None
        if first_day:
            # Only the days from here on are read.
            earlier = jnp.repeat(values[FINAL][None, : states.shape[1]], first_day + 1, axis=0)
            for_walks = for_reverting_walks(model, setting.epidemic, jnp.concatenate([earlier, states]))
        ok = setting.holds(states, first_day) & jnp.all(ok)
        return Prediction(tuple(streams), ok, jnp.zeros(()), for_walks=for_walks)

    return jax.lax.map(one, values)


@program(3, 4)
def filtered_course(
    fitted: JointModel, model: JointModel, values: Values, quantity: str, particles: int | None
) -> Array:
    """``"states"`` given all counts, ``"filtered"`` states given those so far, or what ``read_off`` gives.

    If ``model`` runs for longer than ``fitted``, the states go on as in its forecast.
    """
    compartments = len(model.disease.compartments)

    def one(values: Values) -> Array:
        setting, key = setting_at(fitted, values), as_key(values[KEY])
        if particles is not None:
            run = particle_filter(key, fitted, setting, particles)
            path = jnp.concatenate([run.path[:1], run.filtered]) if quantity == "filtered" else run.path
        elif quantity == "filtered":
            draws = draw_state(key, unscented_filter(fitted, setting).beliefs)
            path = jnp.concatenate([AugmentedState(fitted, setting).initial()[None], draws])
        else:
            path = draw_path(key, unscented_filter(fitted, setting, pairs=True).beliefs)
        states = jax.vmap(partial(without_negatives, model))(path)[:, :compartments]
        if model.days > fitted.days:
            setting = setting_at(model, values)
            states = jnp.concatenate([states, _run_on(model, setting, values, fitted.days)[0][:, :compartments]])
        return read_off(setting.epidemic, states, quantity, fitted.days - 1)

    return jax.lax.map(one, values)


def _run_on(
    model: JointModel, setting: Setting, values: Values, first_day: int
) -> tuple[Float[Array, "day slot group"], Any, Array]:
    augmented, key = AugmentedState(model, setting), as_key(values[FORECAST_KEY])

    def one_day(cloud: Array, day: Day) -> tuple[Array, Any]:
        cloud, expectations, ok, _ = propagate(
            jax.random.fold_in(key, day.start.astype(jnp.uint32) + 1), augmented, cloud, day
        )
        return cloud, (cloud[:, 0], expectations, ok)

    first, _ = starting_cloud(
        jax.random.fold_in(key, 0), augmented, values[FINAL] if first_day else augmented.initial(), 1
    )
    return jax.lax.scan(one_day, first, jax.tree.map(lambda daily: daily[first_day:], augmented.days()))[1]
