"""Run an engine on many draws. A filter's draws each have a key, so their states are the same whenever asked for."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.binding.population.engines.base import Engine
from jaxepi.compilation.programs import program
from jaxepi.core.keys import Purpose, as_key, key_from, keys_from
from jaxepi.inference.parallel import BATCH, map_batches
from jaxepi.models.density import Values, setting_at
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.padding import padded, resized
from jaxepi.models.population.predictive import (
    Prediction,
    StreamPrediction,
    feedback_of,
    read_off,
)
from jaxepi.models.population.spread import Spread
from jaxepi.models.population.streams import Stream

KEY = "filter_key"
FINAL = "filter_final_state"
FORECAST_KEY = "forecast_key"

_SMALL_BATCH = 20


def predict(engine: Engine, joint: JointModel, values: Values) -> Prediction:
    """The fitted counts of each draw."""
    size = _SMALL_BATCH if engine.filters else BATCH
    if not engine.pads:
        return map_batches(partial(_predict, engine, joint), values, size)
    longer = padded(joint)
    prediction = map_batches(partial(_predict, engine, longer), resized(values, longer), size)
    streams = tuple(map(_in_real_rows, prediction.streams, joint.streams))
    return prediction._replace(streams=streams, feedback=resized(prediction.feedback, joint))


def project(engine: Engine, joint: JointModel, values: Values, first_day: int) -> Prediction:
    """Counts with no regard to the data from ``first_day`` on. ``values`` must come from ``with_forecast_keys``."""
    if not engine.filters:
        # They never had any, so one compiled program serves for both.
        return predict(engine, joint, values)
    return map_batches(partial(_project, engine, first_day, joint), values)


def paths(engine: Engine, fitted: JointModel, joint: JointModel, values: Values, quantity: str) -> Any:
    """``"filtered"`` states, or what ``read_off`` gives, over the days of ``joint``, which may outlast ``fitted``."""
    today = np.array(fitted.days - 1)
    longer = padded(joint) if engine.pads else joint
    run = partial(_paths, engine, quantity, fitted if engine.filters else None, longer, today)
    found = map_batches(run, resized(values, longer) if engine.pads else values, _SMALL_BATCH)
    return _without_last(longer.days - joint.days, found)


def where_counts_end(prediction: Prediction) -> Values:
    """What forecasts go on from: a filter's last state, and what the parameters take from the epidemic."""
    final = {} if prediction.final is None else {FINAL: prediction.final}
    return final | (prediction.feedback or {})


def with_forecast_keys(engine: Engine, values: Values, seed: int) -> Values:
    """Give each draw its own random numbers to run on with, if the engine uses any."""
    return _keyed(values, FORECAST_KEY, key_from(seed, Purpose.FORECASTING)) if engine.filters else values


def with_filter_keys(engine: Engine, values: Values, seed: int) -> Values:
    """Likewise for filtering."""
    return _keyed(values, KEY, key_from(seed, Purpose.FILTERING)) if engine.filters else values


def _keyed(values: Values, name: str, key: np.ndarray) -> Values:
    draws = len(next(iter(values.values())))
    return values | {name: keys_from(np.random.default_rng(key), draws)}


def _key(values: Values, name: str) -> Any:
    return as_key(values[name]) if name in values else None


@program(0)
def _predict(engine: Engine, joint: JointModel, values: Values) -> Prediction:
    def one(values: Values) -> Prediction:
        setting = setting_at(joint, values)
        prediction = engine.predict(joint, setting, _key(values, KEY))
        if prediction.final is None:
            return prediction
        last_state = prediction.final[None, : len(joint.disease.compartments)]
        return prediction._replace(feedback=feedback_of(joint, setting.epidemic, last_state))

    return jax.lax.map(one, values)


@program(0, 1)
def _project(engine: Engine, first_day: int, joint: JointModel, values: Values) -> Prediction:
    def one(values: Values) -> Prediction:
        setting = setting_at(joint, values)
        final = values[FINAL] if first_day else None
        prediction, states = engine.project(joint, setting, _key(values, FORECAST_KEY), final, first_day)
        if final is None:
            return prediction
        # Only the days from here on are read.
        earlier = jnp.repeat(final[None, : states.shape[1]], first_day + 1, axis=0)
        return prediction._replace(feedback=feedback_of(joint, setting.epidemic, jnp.concatenate([earlier, states])))

    return jax.lax.map(one, values)


@program(0, 1)
def _paths(
    engine: Engine, quantity: str, fitted: JointModel | None, joint: JointModel, today: Array, values: Values
) -> Any:
    """A filter follows the counts of ``fitted``, and then goes on as in its forecast."""

    def one(values: Values) -> Any:
        first = joint if fitted is None else fitted
        setting = setting_at(first, values)
        states = engine.states(first, setting, _key(values, KEY), quantity == "filtered")
        if joint.days > first.days:
            setting = setting_at(joint, values)
            _, later = engine.project(joint, setting, _key(values, FORECAST_KEY), values[FINAL], first.days)
            states = jnp.concatenate([states, later])
        return read_off(setting.epidemic, states, quantity, today)

    return jax.lax.map(one, values)


def _in_real_rows(prediction: StreamPrediction, stream: Stream) -> StreamPrediction:
    rows = np.size(stream.periods.last_days)
    expected = jax.tree.map(lambda part: part[:, :rows], prediction.expected)
    return StreamPrediction(expected, prediction.noise, prediction.log_likelihood[:, :rows])


def _without_last(days: int, course: Any) -> Any:
    if isinstance(course, Spread):
        daily = {name: _without_last(days, part) for name, part in course._asdict().items() if name != "growth"}
        return course._replace(**daily)
    return course[:, : course.shape[1] - days]
