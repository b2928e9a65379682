"""How a model came from a preset, and how it has been changed since."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from jaxepi.core.descriptions import PopulationDescription
from jaxepi.data.series.counts import Counts


@dataclass(frozen=True, eq=False)
class Origin:
    """The ``preset`` that made a model from these ``counts`` and this ``population``, and each ``replace`` since."""

    preset: Any
    counts: Mapping[str, Counts]
    population: Any
    changes: tuple[Mapping[str, Any], ...] = ()


@dataclass(frozen=True)
class _NewStream:
    """An observation, and its fields that were only handed on from the stream before."""

    observation: Any
    inherited: tuple[str, ...]


def after_change(origin: Origin, model: PopulationDescription, changes: Mapping[str, Any]) -> Origin:
    """The origin of ``model.replace(**changes)``. What is only handed back to the model is no change."""
    new = _other_than(vars(model), changes)
    if "parameters" in new:
        new["parameters"] = _other_than(model.parameters, new["parameters"])
    if new.get("observe"):
        new["observe"] = {name: _difference(model.observe.get(name), own) for name, own in new["observe"].items()}
    return replace(origin, changes=(*origin.changes, new))


def made_again(origin: Origin, counts: Mapping[str, Counts]) -> Any:
    """The model that the same preset and the same changes give on other counts."""
    model = origin.preset(counts, origin.population)
    for recorded in origin.changes:
        changes = dict(recorded)
        if changes.get("observe"):
            changes["observe"] = {name: _applied(model, name, own) for name, own in changes["observe"].items()}
        model = model.replace(**changes)
    return model


def _other_than(present: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if name not in present or value is not present[name]}


def _difference(old: Any, new: Any) -> _NewStream:
    before = {} if old is None else old.as_arguments()
    given = _other_than(before, new.as_arguments())
    return _NewStream(new, tuple(name for name in new.as_arguments() if name not in given))


def _applied(model: PopulationDescription, name: str, change: _NewStream) -> Any:
    return replace(change.observation, **{field: getattr(model.observe[name], field) for field in change.inherited})
