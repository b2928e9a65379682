"""Lay each observation out on the rows of its counts."""

import math

import jax
import numpy as np
import numpyro.distributions as dist

from jaxepi.binding.population.delays import delay_probabilities
from jaxepi.binding.population.testing_rates import build_testing
from jaxepi.binding.timeline import Timeline
from jaxepi.binding.values import ValueBuilder
from jaxepi.core.dependencies import Variation
from jaxepi.core.descriptions import PopulationDescription, dependencies_of
from jaxepi.core.disease import Disease
from jaxepi.core.errors import InputError
from jaxepi.core.flows import Infection
from jaxepi.core.formula import Formula
from jaxepi.core.observations import EXPECTED, Incidence, Observation, PositiveTests, Prevalence, ReportingNoise
from jaxepi.core.rates import Unsaved, names_read
from jaxepi.core.stages import edge_owners, staged, stages_of
from jaxepi.data.counts import Counts
from jaxepi.data.periods import WEEKDAYS, weekday_of
from jaxepi.models.parameters import Known
from jaxepi.models.population.counts import OwnNoise
from jaxepi.models.population.streams import Periods, Stream


def default_overdispersion() -> dist.Distribution:
    """Noise of about 20% on large counts, and anything from 5% to 100%."""
    return dist.LogNormal(math.log(0.05), 1.5)


def default_weekday_spread() -> dist.Distribution:
    """Groups' weekday effects differ by about 20%, and anything from 4% to a factor of 3."""
    return dist.LogNormal(math.log(0.2), 0.8)


def periods_of(counts: Counts, timeline: Timeline, days: int) -> Periods:
    """The rows of some counts, in model days."""
    return Periods.of(counts.last_days - timeline.origin, counts.spans, counts.values, days, counts.period)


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
    testing = isinstance(observation, PositiveTests)
    return Stream(
        name,
        disease,
        _edges(model.disease, observation) if isinstance(observation, Incidence) else (),
        _stages(model.disease, observation) if isinstance(observation, Prevalence) else (),
        build_testing(name, observation, inputs, model.population, build) if testing else None,  # type: ignore[arg-type]
        build.over_time(observation.reporting, f"{name}_reporting", 1),
        series.constant(_overdispersion(observation), f"{name}_overdispersion", precision_power=-1.0),
        observation.noise == "binomial",
        None if observation.delay is None else delay_probabilities(observation.delay, f"The delay of {name}"),
        first_weekday,
        periods_of(counts, timeline, timeline.days),
        not isinstance(observation, Incidence) and observation.delay is None and bool(np.all(counts.spans == 1)),
        spread,
        _own_noise(model, name),
    )


def infections_stream(disease: Disease, groups: int, days: range) -> Stream:
    """Every new infection on each of some days, as if it were reported."""
    shape = (len(days), groups)
    periods = Periods.of(np.array(days), np.ones(shape, int), np.full(shape, np.nan), days.stop, 1)
    edges = tuple(index for index, edge in enumerate(disease.edges) if isinstance(edge.flow, Infection))
    return Stream(
        "", disease, edges, (), None, Known(np.ones(())), Known(np.zeros(())), False, None, None, periods, False
    )


def takes_fractions(model: PopulationDescription, name: str) -> bool:
    """Whether a stream's reports are measurements, and need not be whole."""
    noise = model.observe[name].noise if name in model.observe else None
    if isinstance(noise, ReportingNoise):
        return not noise.rounded and not _probed(noise, name)
    return isinstance(noise, Unsaved)


def _edges(disease: Disease, observation: Incidence) -> tuple[int, ...]:
    counted = disease.edges_between(observation.source, observation.target)
    return tuple(edge for edge, owner in enumerate(edge_owners(staged(disease))) if owner in counted)


def _stages(disease: Disease, observation: Prevalence) -> tuple[int, ...]:
    disease.indices(observation.compartments)
    return stages_of(staged(disease), observation.compartments)


def _overdispersion(observation: Observation) -> object:
    if observation.noise != "negative_binomial":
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
    return noise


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
