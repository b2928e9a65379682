"""Lay each observation out on the rows of its counts."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxepi.binding.population.completeness import build_completeness
from jaxepi.binding.population.delays import build_delay, lags_of
from jaxepi.binding.population.interval_censoring import with_limits
from jaxepi.binding.population.testing_rates import build_sampling, build_testing
from jaxepi.binding.timeline import Timeline
from jaxepi.binding.values import ValueBuilder
from jaxepi.core.dependencies import Variation
from jaxepi.core.descriptions import PopulationDescription, dependencies_of
from jaxepi.core.disease import Disease, infection_edges
from jaxepi.core.errors import InputError
from jaxepi.core.flows import altered
from jaxepi.core.formula import Formula, as_it_is_now
from jaxepi.core.observations import Measurement, Observation, PositiveTests, Survey, compartments_of, route_of
from jaxepi.core.rates import Unsaved, names_read
from jaxepi.core.reporting_noise import EXPECTED, ReportingNoise
from jaxepi.core.stages import edge_owners, staged, stages_of
from jaxepi.data.series.counts import Counts, typical_values
from jaxepi.data.series.periods import WEEKDAYS, weekday_of
from jaxepi.models.parameters import Known, Value
from jaxepi.models.population.counts import OwnNoise
from jaxepi.models.population.periods import Periods
from jaxepi.models.population.positive_tests import Screening
from jaxepi.models.population.streams import Stream

USUAL_SHARE = 2e-4
SCALE_SD = 3.0
"""A measurement's scale has a log-normal prior, around that at which its values are of this share of the population."""


def default_overdispersion() -> dist.Distribution:
    """Noise of about 20% on large counts, and anything from 5% to 100%."""
    return dist.LogNormal(math.log(0.05), 1.5)


def default_weekday_spread() -> dist.Distribution:
    """Groups' weekday effects differ by about 20%, and anything from 4% to a factor of 3."""
    return dist.LogNormal(math.log(0.2), 0.8)


def periods_of(counts: Counts, timeline: Timeline, days: int) -> Periods:
    """The rows of some counts, in model days."""
    return Periods.of(counts.last_days - timeline.origin, counts.spans, counts.values, days, counts.period)


def in_rows(stream: Stream, counts: Counts, timeline: Timeline, days: int) -> Stream:
    """The stream reported in other rows, in full. That keeps completeness out of every forecast."""
    return replace(stream, periods=periods_of(counts, timeline, days), completeness=None)


def sizes_of(model: PopulationDescription, counts: Counts) -> np.ndarray:
    """The population behind each series."""
    return model.population if counts.values.shape[1] == len(model.population) else model.population.sum(keepdims=True)


def unit_of(model: PopulationDescription, name: str, counts: Counts) -> np.ndarray | None:
    """What one person adds to each series of a rate."""
    per = model.observe[name].per
    return None if per is None else per / np.maximum(sizes_of(model, counts), 1)


def as_reported(stream: Stream, people: Any) -> Any:
    """Values by series in the unit of a stream's reports."""
    return people if stream.unit is None else people * stream.unit


def has_weekday_effect(observation: Observation, counts: Counts) -> bool:
    """Whether a weekday effect was asked for, and would show in these rows."""
    return bool(observation.weekday) and not (len(counts.last_days) > 1 and np.all(np.diff(counts.last_days) % 7 == 0))


def build_stream(
    model: PopulationDescription, name: str, inputs: dict[str, Counts], build: ValueBuilder, timeline: Timeline
) -> Stream:
    """One of the model's streams."""
    observation, disease, counts = model.observe[name], staged(model.disease), inputs[name]
    build.declare(name, ())
    series = build if counts.values.shape[1] == len(model.population) else build.shared
    first_weekday, spread = None, None
    if has_weekday_effect(observation, counts):
        first_weekday = np.array(weekday_of(timeline.origin) if timeline.dated else timeline.origin % 7)
        build.coords["weekday"] = list(WEEKDAYS) if timeline.dated else list(range(7))
        build.declare(f"{name}_weekday", ("weekday", "group"))
        if observation.weekday == "pooled" and counts.values.shape[1] > 1:
            spread = build.shared.constant(default_weekday_spread(), f"{name}_weekday_spread", precision_power=-2.0)
    delay, unit = observation.delay, unit_of(model, name, counts)
    return Stream(
        name,
        disease,
        _edges(model.disease, observation),
        _stages(model.disease, observation),
        _testing(model, name, inputs, build),
        build.over_time(observation.reporting, f"{name}_reporting", 1),
        series.constant(_overdispersion(observation), f"{name}_overdispersion", precision_power=-1.0),
        str(observation.noise) if observation.noise in ("binomial", "log_normal") else "negative_binomial",
        None if delay is None else build_delay(delay, f"{name}_delay", f"The delay of {name}", build),
        first_weekday,
        _periods(model, name, counts, timeline),
        route_of(observation) is None and delay is None and bool(np.all(counts.spans == 1)),
        spread,
        _own_noise(model, name),
        lags_of(delay, f"The delay of {name}"),
        build_completeness(observation.completeness, name, counts, build),
        _scale(observation, name, counts, series) if isinstance(observation, Measurement) else None,
        sizes_of(model, counts) if isinstance(observation, Measurement) else None,
        unit,
        series.constant(observation.outliers, f"{name}_outliers", 1) if _is_given(observation.outliers) else None,
    )


def _is_given(chance: Any) -> bool:
    return chance is not None and not (isinstance(chance, Real) and chance == 0)


def _periods(model: PopulationDescription, name: str, counts: Counts, timeline: Timeline) -> Periods:
    unit, whole = unit_of(model, name, counts), not _is_continuous(model, name)
    people = counts.values if unit is None else counts.values / unit
    periods = periods_of(replace(counts, values=np.round(people) if whole else people), timeline, timeline.days)
    if not whole and model.observe[name].noise != "log_normal":
        return periods
    return with_limits(periods, counts, 1.0 if unit is None else unit, whole)


def _testing(
    model: PopulationDescription, name: str, inputs: dict[str, Counts], build: ValueBuilder
) -> Screening | None:
    observation = model.observe[name]
    if isinstance(observation, Survey):
        return build_sampling(name, observation, inputs, _stages(model.disease, observation), build)
    return (
        build_testing(name, observation, inputs, model.population, build)
        if isinstance(observation, PositiveTests)
        else None
    )


def _scale(observation: Measurement, name: str, counts: Counts, build: ValueBuilder) -> Value:
    if observation.scale is not None:
        return build.over_time(observation.scale, f"{name}_scale")
    logs = pd.DataFrame(typical_values(counts) / counts.spans).where(lambda values: values > 0).map(np.log)
    centres = logs.mean().fillna(logs.mean().mean()).fillna(0).to_numpy() - math.log(USUAL_SHARE)
    return build.constant(dist.LogNormal(centres if build.groups else centres[0], SCALE_SD), f"{name}_scale")


def infections_stream(disease: Disease, groups: int, days: range) -> Stream:
    """Every new infection on each of some days, as if it were reported."""
    shape = (len(days), groups)
    periods = Periods.of(np.array(days), np.ones(shape, int), np.full(shape, np.nan), days.stop, 1)
    return Stream(
        "",
        disease,
        infection_edges(disease),
        (),
        None,
        Known(np.ones(())),
        Known(np.zeros(())),
        "negative_binomial",
        None,
        None,
        periods,
        False,
    )


def takes_fractions(model: PopulationDescription, name: str) -> bool:
    """Whether a stream's reports are rates or measurements, and need not be whole."""
    return name in model.observe and (model.observe[name].per is not None or _is_continuous(model, name))


def _is_continuous(model: PopulationDescription, name: str) -> bool:
    noise = model.observe[name].noise
    if isinstance(noise, ReportingNoise):
        return not noise.rounded and not _probed(noise, name)
    return isinstance(noise, Unsaved) or noise == "log_normal"


def _edges(disease: Disease, observation: Observation) -> tuple[int, ...]:
    counted = disease.edges_between(*route) if (route := route_of(observation)) else ()
    return tuple(edge for edge, owner in enumerate(edge_owners(staged(disease))) if owner in counted)


def _stages(disease: Disease, observation: Observation) -> tuple[int, ...]:
    disease.indices(compartments_of(observation))
    return stages_of(staged(disease), compartments_of(observation))


def _overdispersion(observation: Observation) -> object:
    if observation.noise not in ("negative_binomial", "log_normal"):
        return observation.noise if isinstance(observation.noise, Unsaved) else 0.0
    return default_overdispersion() if observation.overdispersion is None else observation.overdispersion


def _own_noise(model: PopulationDescription, name: str) -> ReportingNoise | None:
    noise, named = model.observe[name].noise, dependencies_of(model)
    if not isinstance(noise, ReportingNoise):
        return None
    for read in set(names_read(noise)) - {EXPECTED}:
        if named.variation(Formula(read)) > Variation.NONE:
            raise InputError(f"The noise of {name} can read only constants beside expected, and {read} changes.")
    _probed(noise, name)
    return altered(noise, arguments=tuple((key, as_it_is_now(formula)) for key, formula in noise.arguments))


def _probed(noise: ReportingNoise, name: str) -> bool:
    """Whether the noise is discrete. It is refused if it cannot give the probability of a report, or draw one."""
    found = []

    def probe(value: jax.Array) -> tuple[jax.Array, jax.Array]:
        own = OwnNoise(noise, value, dict.fromkeys(names_read(noise), value))
        found.append(own.around.support.is_discrete)
        return own.log_prob(value), own.sample(jax.random.key(0))

    try:
        shapes = {part.shape for part in jax.eval_shape(probe, np.ones((3, 2)))}
    except (TypeError, ValueError, AttributeError, AssertionError, NotImplementedError) as error:
        reason = str(error).partition("\n")[0] or "numpyro has no cdf or no sampler for it"
        raise InputError(f"The noise of {name} does not work as a numpyro distribution: {reason}.") from None
    if shapes != {(3, 2)}:
        raise InputError(f"The noise of {name} must be a distribution of one number for each report.")
    return found[0]
