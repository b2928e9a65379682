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
class _ChangedFields:
    """Those of an observation that were given anew. The others are still the preset's."""

    fields: Mapping[str, Any]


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


def _difference(old: Any, new: Any) -> Any:
    return _ChangedFields(_other_than(old.as_arguments(), new.as_arguments())) if type(old) is type(new) else new


def _applied(model: PopulationDescription, name: str, change: Any) -> Any:
    return replace(model.observe[name], **change.fields) if isinstance(change, _ChangedFields) else change
