"""A model under a scenario."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxepi.binding.observations.base import Observation
from jaxepi.binding.parameters.functions import forms_in
from jaxepi.binding.population.layout import BoundPopulation
from jaxepi.core.descriptions import INTRODUCTION, PopulationDescription, dependencies_of, layers_in
from jaxepi.core.errors import InputError, listing, unknown_name
from jaxepi.core.findings import Finding, announce
from jaxepi.core.parts import names_read
from jaxepi.core.rates import Scale, Scenario
from jaxepi.core.words import time_text
from jaxepi.models.parameters import Known, Scaled
from jaxepi.models.population.joint import JointModel


def as_scales(scenario: Scenario) -> tuple[Scale, ...]:
    """One change or several, as a tuple."""
    scales = tuple(scenario) if isinstance(scenario, list | tuple) else (scenario,)
    for scale in scales:
        if not isinstance(scale, Scale):
            raise InputError(f"A scenario is made of Scale(parameter, factor, start), not {scale!r}.")
    return scales


def under(bound: BoundPopulation, joint: JointModel, scenario: tuple[Scale, ...], earliest: int) -> JointModel:
    """The joint model with each change applied. None may start before the model day ``earliest``."""
    announce(one_way_cuts(bound.model, scenario), stacklevel=4)
    for scale in scenario:
        streams = {f"{stream.name}_reporting": stream for stream in joint.streams}
        valid = [*_changeable(bound), *streams]
        if scale.parameter not in valid:
            raise unknown_name("parameter that can change over time", scale.parameter, valid, "scenario")
        first, last = _days(bound, scale, earliest, joint.days)
        scaled = partial(Scaled, factor=_factors(bound, scale), first_day=np.array(first), last_day=np.array(last))
        if scale.both_ways and scale.parameter not in joint.layers:
            raise InputError(f"Only a layer of mixing can be scaled both ways, and {scale.parameter} is none.")
        if scale.both_ways and scale.groups is not None:
            joint = _with_cut(
                joint,
                scale.parameter,
                _chosen(bound, scale),
                scaled(Known(np.ones(())), factor=np.full(1, scale.factor * 1.0)),
            )
        elif scale.parameter in joint.rates:
            joint = replace(joint, rates=joint.rates | {scale.parameter: scaled(joint.rates[scale.parameter])})
        else:
            stream = streams[scale.parameter]
            reporting = replace(stream.reporting, fraction=scaled(stream.reporting.fraction))
            streams[scale.parameter] = replace(stream, reporting=reporting)
            joint = replace(joint, streams=tuple(streams.values()))
    return joint


def one_way_cuts(model: PopulationDescription, scenario: Iterable[Scale]) -> list[Finding]:
    """Changes to some groups' contacts that leave alone what those groups pass to others."""
    found = []
    for scale in scenario:
        layer = layers_in(model).get(scale.parameter)
        if layer is None or scale.groups is None or scale.both_ways or scale.factor == 1:
            continue
        chosen = np.isin(model.groups or (), _listed(scale.groups))
        if np.any(np.asarray(layer)[np.ix_(~chosen, chosen)]):
            message = (
                f"The change to {scale.parameter} is one-way: it alters the contacts that can infect "
                f"{listing(_listed(scale.groups))}, who infect the other groups as before."
            )
            remedy = (
                "A meeting that does not happen is lost to both sides: for that, give both_ways=True or --both-ways."
            )
            found.append(Finding("one-way-cut", message, remedy, scale.parameter))
    return found


def alike(scenarios: Mapping[str, tuple[Scale, ...]]) -> dict[str, tuple[Scale, ...]]:
    """Each scenario with the others' changes too, at a factor of 1, so that one compiled program runs them all."""
    changes = [(owner, scale) for owner, scales in scenarios.items() for scale in scales]
    return {name: tuple(x if owner == name else replace(x, factor=1.0) for owner, x in changes) for name in scenarios}


def in_words(scenario: tuple[Scale, ...]) -> str:
    """What a scenario changes, where and when."""

    def one(scale: Scale) -> str:
        where = ""
        if scale.groups is not None:
            where = f" in {listing(_listed(scale.groups))}"
            where += ", both ways," if scale.both_ways else ""
        until = "" if scale.end is None else f" to {time_text(scale.end)}"
        return f"{scale.parameter} is multiplied by {scale.factor:g}{where} from {time_text(scale.start)}{until}"

    return " and ".join(map(one, scenario)) or "nothing changes"


def _changeable(bound: BoundPopulation) -> list[str]:
    model, joint = bound.model, bound.joint
    reported = names_read([_daily_values(observation) for observation in model.observe.values()])
    used = dependencies_of(model).reach([*model.disease.parameters, *joint.layers, *reported])
    # These parts hold for a whole run, so what they read cannot change within one.
    forms = forms_in([model.parameters, model.observe])
    fixed = [value for form in forms for name, value in form.inner().items() if name not in form.follows_scenarios]
    used -= dependencies_of(model).reach(names_read(fixed))
    return [name for name in joint.rates if name in used and not (joint.introduced and name == INTRODUCTION)]


def _daily_values(observation: Observation) -> list[Any]:
    return [observation.reporting, *(getattr(observation, name) for name in observation.follows_scenarios)]


def _days(bound: BoundPopulation, scale: Scale, earliest: int, days: int) -> tuple[int, int]:
    timeline = bound.timeline
    first = timeline.day_of(scale.start, "scenario")
    last = max(days, first) if scale.end is None else timeline.day_of(scale.end, "scenario")
    if last < first:
        raise InputError(f"The scenario on {scale.parameter} ends on {scale.end}, before it starts on {scale.start}.")
    if not earliest <= first < days:
        low, high = (str(label).partition("T")[0] for label in timeline.labels(np.array([earliest, days - 1])))
        raise InputError(
            f"The scenario starts on {scale.start}, but must start from {low} to {high}, where the run ends."
        )
    return first, last


def _factors(bound: BoundPopulation, scale: Scale) -> np.ndarray:
    if scale.groups is None:
        return np.full(1, float(scale.factor))
    return np.where(_chosen(bound, scale), float(scale.factor), 1.0)


def _chosen(bound: BoundPopulation, scale: Scale) -> np.ndarray:
    chosen, groups = _listed(scale.groups), bound.model.groups or ()
    unknown = [group for group in chosen or [""] if group not in groups]
    if unknown:
        raise unknown_name("group", unknown[0], groups, f"The scenario on {scale.parameter}")
    return np.isin(groups, chosen)


def _with_cut(joint: JointModel, layer: str, chosen: np.ndarray, factor: Scaled) -> JointModel:
    """The model with a factor on each contact of a layer that involves a chosen group. No parameter has its name."""
    earlier = joint.cuts.get(layer, {})
    name = f"{layer} cut {len(earlier)}"
    cuts = joint.cuts | {layer: earlier | {name: chosen[:, None] | chosen[None]}}
    return replace(joint, rates=joint.rates | {name: factor}, cuts=cuts)


def _listed(groups: Any) -> list[str]:
    return list(map(str, groups if np.iterable(groups) and not isinstance(groups, str) else [groups]))
