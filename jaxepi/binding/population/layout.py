"""Lay a ``Model`` out on days and groups, as the ``JointModel`` that engines run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpyro.distributions as dist
import xarray as xr

from jaxepi.binding.bound import Bound
from jaxepi.binding.population.alignment import Data, align, first_level, timeline_for
from jaxepi.binding.population.caveats import shifted_clock
from jaxepi.binding.population.delays import delay_probabilities
from jaxepi.binding.population.testing_rates import build_testing
from jaxepi.binding.timeline import Timeline
from jaxepi.binding.values import ValueBuilder, fixed, in_float64, known_numbers
from jaxepi.core.arguments import whole_number
from jaxepi.core.descriptions import PopulationDescription
from jaxepi.core.errors import InputError, announce, unknown_name
from jaxepi.core.mixing import Gravity, gravity_between
from jaxepi.core.observations import Incidence, Observation, PositiveTests, Prevalence
from jaxepi.core.rates import PerGroup
from jaxepi.data.counts import Counts
from jaxepi.data.periods import WEEKDAYS, weekday_of
from jaxepi.models.density import Values
from jaxepi.models.parameters import Coupled, Known, Unknown, Value
from jaxepi.models.population.epidemic import Shocks
from jaxepi.models.population.joint import JointModel, Setting
from jaxepi.models.population.reproduction import basic_reproduction_number
from jaxepi.models.population.streams import Periods, Stream

INFECTED = "infected"
INITIAL_FACTOR_SD = 1.5


def default_overdispersion() -> dist.Distribution:
    """Noise of about 20% on large counts, and anything from 5% to 100%."""
    return dist.LogNormal(math.log(0.05), 1.5)


@dataclass(frozen=True, kw_only=True)
class BoundPopulation(Bound):
    """A model on the days of its counts. ``inputs`` is ``data`` and any counts of tests."""

    joint: JointModel
    model: PopulationDescription
    data: dict[str, Counts]
    inputs: dict[str, Counts]

    @staticmethod
    def derived(setting: Setting) -> Values:
        return {"R0": basic_reproduction_number(setting.epidemic)}

    def by_row(self, array: Any, rows: Counts) -> xr.DataArray:
        """Label an array of ([draw,] row, series) as some counts are."""
        return self.by_date(array, rows.last_days - self.timeline.origin, total=not rows.groups)

    def states(self, array: Any) -> xr.DataArray:
        """Label people by ([draw,] time, compartment, group)."""
        return self.by_date(array, compartment=self.model.disease.compartments).rename("people")

    def reproduction_number(self, course: Any) -> xr.DataArray:
        """Label R(t) by (draw, day)."""
        return self.by_date(course[..., None], total=True).rename("reproduction_number")

    def on_grid(self, steps_per_day: int) -> JointModel:
        """The joint model, solved with this many steps a day."""
        return replace(self.joint, steps_per_day=whole_number("steps_per_day", steps_per_day, 1, 1024))

    def extended(self, days: int, rows: Mapping[str, Counts]) -> JointModel:
        """The joint model run for ``days`` in all, and reported in other rows."""
        streams = (replace(s, periods=periods_of(rows[s.name], self.timeline, days)) for s in self.joint.streams)
        return replace(self.joint, days=days, streams=tuple(streams))


def bind(model: PopulationDescription, data: Data) -> BoundPopulation:
    """The model on the days that its counts cover."""
    counts = align(model, data)
    timeline = timeline_for(model, counts)
    announce(shifted_clock(model, timeline), stacklevel=3)
    return lay_out(model, timeline, counts)


def check_model(model: PopulationDescription) -> None:
    """Raise if any part of a model is wrong, whatever its data."""
    for name, observation in model.observe.items():
        if not str(name).isidentifier() or not isinstance(observation, Incidence | Prevalence | PositiveTests):
            raise InputError(
                "observe maps plain names, such as 'cases', to Incidence, Prevalence or PositiveTests; "
                f"{name!r} does not fit."
            )
    blank_layout(model)


def blank_layout(model: PopulationDescription) -> JointModel:
    """The joint model of one day with no data."""
    blank = Counts(np.zeros(1, int), np.zeros((1, len(model.population))), np.ones((1, len(model.population)), int))
    return lay_out(model, None, dict.fromkeys(model.observe, blank)).joint


def starts_infected(model: PopulationDescription) -> bool:
    """Whether the model says who is infected at the start, or imports infection from outside."""
    imported = any(flow.channel == "outside" for flow in model.disease.infections)
    return imported or bool(model.initial.keys() & {INFECTED, *model.disease.carriers})


def lay_out(model: PopulationDescription, timeline: Timeline | None, counts: dict[str, Counts]) -> BoundPopulation:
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
    streams = tuple(_stream(model, name, counts, build, timeline) for name in model.observe)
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
        _shocks(model, build),
    )
    return BoundPopulation(
        joint=joint,
        timeline=timeline,
        members=("group", model.groups and list(model.groups)),
        dims=build.dims,
        coords=build.coords,
        model=model,
        data={name: counts[name] for name in model.observe},
        inputs=counts,
    )


def periods_of(counts: Counts, timeline: Timeline, days: int) -> Periods:
    """The rows of some counts, in model days."""
    return Periods.of(counts.last_days - timeline.origin, counts.spans, counts.values, days, counts.period)


def has_weekday_effect(observation: Observation, counts: Counts) -> bool:
    """Whether a weekday effect was asked for, and would show in these rows."""
    return observation.weekday and not (len(counts.last_days) > 1 and np.all(np.diff(counts.last_days) % 7 == 0))


def coordinates_of(model: PopulationDescription) -> np.ndarray:
    """Each group's latitude and longitude, which the model must have."""
    if model.coordinates is None:
        raise InputError("This needs coordinates. Give the population as a table of group,population,lat,lon.")
    return model.coordinates


def _initial(model: PopulationDescription, build: ValueBuilder) -> dict[str, Value]:
    valid = [name for name in (*model.disease.compartments, INFECTED) if name != model.disease.susceptible]
    values = {}
    for name, people in model.initial.items():
        if name == model.disease.susceptible:
            raise InputError(f"Leave {name} out of initial: it holds everyone who starts nowhere else.")
        if name not in valid:
            raise unknown_name("compartment", name, valid, "initial")
        each = isinstance(people, dist.Distribution) and not people.shape()
        values[name] = build.constant(PerGroup(people) if each else people, f"initial_{name}", absent=0.0)
    known = sum((np.nan_to_num(fixed(value)) for value in values.values()), 0 * model.population)
    for group in np.flatnonzero((known > model.population) & (model.population > 0)):
        where = f" in {model.groups[group]}" if model.groups else ""
        raise InputError(
            f"initial places {known[group]:,.0f} people{where}, but there are {model.population[group]:,.0f}."
        )
    return values


def _mixing(model: PopulationDescription, build: ValueBuilder) -> Value | None:
    if model.mixing is None:
        return None
    if isinstance(model.mixing, Gravity):
        between = gravity_between(model.groups or (), model.population, coordinates_of(model))
        return Coupled(between, ValueBuilder(None, None, build.dims).constant(model.mixing.strength, "coupling", 1))
    mixing: Any = model.mixing
    inferred = isinstance(mixing, dist.Distribution)
    shape = mixing.shape() if inferred else np.shape(known_numbers(model.mixing, "mixing"))
    if shape != 2 * model.population.shape:
        raise InputError(
            f"mixing needs a row and a column for each of the {len(model.population)} groups, not shape {shape}."
        )
    if not inferred:
        return Known(known_numbers(mixing, "mixing"))
    build.check_prior(mixing, "mixing", math.inf)
    build.declare("mixing", ("group", "group_met"))
    return Unknown("mixing", in_float64(model.mixing))


def _shocks(model: PopulationDescription, build: ValueBuilder) -> Shocks | None:
    noise, groups = model.noise, model.groups or ("",)
    if noise is None:
        return None
    if not model.disease.infectious:
        raise InputError("Noise on transmission needs an infection by contact.")
    pairs = [(name, name) for name in groups] if noise.entries is None else list(noise.entries)
    if not pairs or any(isinstance(pair, str) or not np.iterable(pair) or len(pair) != 2 for pair in pairs):
        raise InputError("The noise's entries are pairs of groups, such as [('city', 'city')].")
    for name in {str(name) for pair in pairs for name in pair} - set(groups):
        raise unknown_name("group", name, model.groups or (), "The noise's entries")
    shared, height = ValueBuilder(None, None, build.dims), noise.jump_height
    if isinstance(height, dist.Distribution):
        build.check_prior(height, "jump_height", math.inf)
    if height.shape() if isinstance(height, dist.Distribution) else known_numbers(height, "jump_height").shape:
        raise InputError("jump_height is one number or one distribution.")
    return Shocks(
        tuple((groups.index(str(infected)), groups.index(str(infecting))) for infected, infecting in pairs),
        shared.constant(noise.volatility, "volatility"),
        shared.constant(noise.jump_rate, "jump_rate"),
        in_float64(height),
        0 if isinstance(noise.jump_rate, int | float) and not noise.jump_rate else noise.jumps_per_day,
    )


def _stream(
    model: PopulationDescription, name: str, inputs: dict[str, Counts], build: ValueBuilder, timeline: Timeline
) -> Stream:
    observation, disease, counts = model.observe[name], model.disease, inputs[name]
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
        disease,
        disease.edges_between(observation.source, observation.target) if isinstance(observation, Incidence) else (),
        disease.indices(observation.compartments) if isinstance(observation, Prevalence) else (),
        build_testing(name, observation, inputs, model.population, build)
        if isinstance(observation, PositiveTests)
        else None,
        build.over_time(observation.reporting, f"{name}_reporting", 1),
        series.constant(
            noise if observation.noise == "negative_binomial" else 0.0, f"{name}_overdispersion", precision_power=-1.0
        ),
        observation.noise == "binomial",
        None if observation.delay is None else delay_probabilities(observation.delay, f"The delay of {name}"),
        first_weekday,
        periods_of(counts, timeline, timeline.days),
        not isinstance(observation, Incidence) and observation.delay is None and bool(np.all(counts.spans == 1)),
    )
