"""Lay a ``Model`` out on days and groups, as the ``JointModel`` that engines run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import numpyro.distributions as dist

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.observations import Incidence, Observation, Prevalence
from jaxepi.core.rates import PerGroup
from jaxepi.data.counts import Counts
from jaxepi.data.periods import WEEKDAYS, weekday_of
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.parameters import Known, Unknown, Value
from jaxepi.models.population.streams import Periods, Stream
from jaxepi.workflows.alignment import Data, align, first_level, timeline_for
from jaxepi.workflows.arguments import whole_number
from jaxepi.workflows.delays import delay_probabilities
from jaxepi.workflows.timeline import Timeline
from jaxepi.workflows.values import ValueBuilder, in_float64, known_numbers

if TYPE_CHECKING:
    from jaxepi.workflows.model import Model

INFECTED = "infected"
INITIAL_FACTOR_SD = 1.5


def default_overdispersion() -> dist.Distribution:
    """Noise of about 20% on large counts, and anything from 5% to 100%."""
    return dist.LogNormal(math.log(0.05), 1.5)


@dataclass(frozen=True)
class Bound:
    """A model on a timeline, with the labels for its arrays."""

    joint: JointModel
    timeline: Timeline
    data: dict[str, Counts]
    dims: dict[str, tuple[str, ...]]
    coords: dict[str, Any]

    def on_grid(self, steps_per_day: int) -> JointModel:
        """The joint model, solved with this many steps a day."""
        return replace(self.joint, steps_per_day=whole_number("steps_per_day", steps_per_day, 1, 1024))

    def extended(self, days: int, rows: Mapping[str, Counts]) -> JointModel:
        """The joint model run for ``days`` in all, and reported in other rows."""
        streams = (replace(s, periods=periods_of(rows[s.name], self.timeline, days)) for s in self.joint.streams)
        return replace(self.joint, days=days, streams=tuple(streams))


def bind(model: "Model", data: Data) -> Bound:
    """The model on the days that its counts cover."""
    counts = align(model, data)
    return lay_out(model, timeline_for(model, counts), counts)


def check_model(model: "Model") -> None:
    """Raise if any part of a model is wrong, whatever its data."""
    for name, observation in model.observe.items():
        if not str(name).isidentifier() or not isinstance(observation, Incidence | Prevalence):
            raise InputError(
                f"observe maps plain names, such as 'cases', to Incidence or Prevalence; {name!r} does not fit."
            )
    blank = Counts(np.zeros(1, int), np.zeros((1, len(model.population))), np.ones((1, len(model.population)), int))
    lay_out(model, None, dict.fromkeys(model.observe, blank))


def starts_infected(model: "Model") -> bool:
    """Whether the model says who is infected at the start, or imports infection from outside."""
    imported = any(flow.channel == "outside" for flow in model.disease.infections)
    return imported or bool(model.initial.keys() & {INFECTED, *model.disease.carriers})


def lay_out(model: "Model", timeline: Timeline | None, counts: dict[str, Counts]) -> Bound:
    """The joint model on a timeline, with each stream reported in the rows of its counts."""
    disease, build = model.disease, ValueBuilder(model.groups, timeline)
    timeline = timeline or Timeline(0, False, 1)
    build.coords |= {"group": list(model.groups), "group_met": list(model.groups)} if model.groups else {}
    rates = {
        name: build.over_time(model.parameters[name], name, 1 if name in disease.probabilities else math.inf)
        for name in disease.parameters
    }
    initial, level = _initial(model, build), None
    if not starts_infected(model) and counts:
        prior = PerGroup(dist.LogNormal(0.0, INITIAL_FACTOR_SD))
        initial[INFECTED] = build.constant(prior, "initial_factor", reported=False)
        build.declare("initial_infected", ("group",) if len(model.population) > 1 else ())
        level = first_level(model, counts)
    streams = tuple(_stream(model, name, counts[name], build, timeline) for name in model.observe)
    infected = initial.pop(INFECTED, None)
    joint = JointModel(
        disease,
        timeline.days,
        model.population,
        _mixing(model, build),
        rates,
        initial,
        infected,
        level,
        streams,
    )
    return Bound(joint, timeline, counts, build.dims, build.coords)


def periods_of(counts: Counts, timeline: Timeline, days: int) -> Periods:
    """The rows of some counts, in model days."""
    return Periods.of(counts.days - timeline.origin, counts.spans, counts.values, days)


def has_weekday_effect(observation: Observation, counts: Counts) -> bool:
    """Whether a weekday effect was asked for, and would show in these rows."""
    return observation.weekday and not (len(counts.days) > 1 and np.all(np.diff(counts.days) % 7 == 0))


def _initial(model: "Model", build: ValueBuilder) -> dict[str, Value]:
    valid = [name for name in (*model.disease.compartments, INFECTED) if name != model.disease.susceptible]
    values = {}
    for name, people in model.initial.items():
        if name == model.disease.susceptible:
            raise InputError(f"Leave {name} out of initial: it holds everyone who starts nowhere else.")
        if name not in valid:
            raise unknown_name("compartment", name, valid, "initial")
        each = isinstance(people, dist.Distribution) and not people.shape()
        values[name] = build.constant(PerGroup(people) if each else people, f"initial_{name}", absent=0.0)
    known = sum(
        (np.asarray(value.value) for value in values.values() if isinstance(value, Known)),
        0 * model.population,
    )
    for group in np.flatnonzero((known > model.population) & (model.population > 0)):
        where = f" in {model.groups[group]}" if model.groups else ""
        raise InputError(
            f"initial places {known[group]:,.0f} people{where}, but there are {model.population[group]:,.0f}."
        )
    return values


def _mixing(model: "Model", build: ValueBuilder) -> Value | None:
    if model.mixing is None:
        return None
    mixing: Any = model.mixing
    inferred = isinstance(mixing, dist.Distribution)
    shape = mixing.shape() if inferred else np.shape(known_numbers(model.mixing, "mixing"))
    if shape != 2 * model.population.shape:
        raise InputError(
            f"mixing needs a row and a column for each of the {len(model.population)} groups, not shape {shape}."
        )
    if not inferred:
        return Known(np.asarray(model.mixing, float))
    build.check_prior(model.mixing, "mixing", math.inf)
    build.declare("mixing", ("group", "group_met"))
    return Unknown("mixing", in_float64(model.mixing))


def _stream(model: "Model", name: str, counts: Counts, build: ValueBuilder, timeline: Timeline) -> Stream:
    observation, disease = model.observe[name], model.disease
    build.declare(name, ())
    noise = default_overdispersion() if observation.overdispersion is None else observation.overdispersion
    series = build if counts.values.shape[1] == len(model.population) else ValueBuilder(None, None, build.dims)
    first_weekday = None
    if has_weekday_effect(observation, counts):
        first_weekday = np.array(weekday_of(timeline.origin) if timeline.dated else timeline.origin % 7)
        build.coords["weekday"] = list(WEEKDAYS) if timeline.dated else list(range(7))
        build.declare(f"{name}_weekday", ("weekday",))
    return Stream(
        name,
        disease.edges_between(observation.source, observation.target) if isinstance(observation, Incidence) else (),
        disease.indices(observation.compartments) if isinstance(observation, Prevalence) else (),
        build.over_time(observation.reporting, f"{name}_reporting", 1),
        series.constant(
            0.0 if observation.noise == "poisson" else noise, f"{name}_overdispersion", precision_power=-1.0
        ),
        None if observation.delay is None else delay_probabilities(observation.delay, f"The delay of {name}"),
        first_weekday,
        periods_of(counts, timeline, timeline.days),
    )
