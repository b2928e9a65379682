"""``read_model``: a model from a TOML file or a preset's name, with overrides."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxepi.core.errors import InputError, listing, unknown_name
from jaxepi.data.count_reader import as_counts
from jaxepi.data.model_spec import Spec, decode_model, read_spec
from jaxepi.data.sources import PathLike
from jaxepi.workflows.arguments import warn_of_durations
from jaxepi.workflows.population.alignment import Data
from jaxepi.workflows.population.groups import as_population
from jaxepi.workflows.population.model import Model
from jaxepi.workflows.population.presets import PRESETS, preset_spec, with_derived_defaults

_STREAM_KINDS = {"incidence", "prevalence", "positive_tests"}


def read_model(
    source: PathLike,
    *,
    population: Any = None,
    mixing: Any = None,
    data: Data | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Model:
    """Make a model from a TOML file, or from a preset with time-varying transmission.

    Args:
        source: A file, or ``"sir"``, ``"sis"``, ``"seir"``, ``"seird"`` or ``"seirds"``.
        population: As for ``Model``. It replaces the file's.
        mixing: Likewise.
        data: The counts to be fitted. A preset suits its streams and reporting fraction to them.
        overrides: Values as a model file would give them. A key is a parameter (``"gamma"``), an option of
            the first stream (``"reporting"``), or a dotted path (``"initial.R"``, ``"observe.deaths.delay"``).
    """
    given = {} if data is None else data if isinstance(data, Mapping) else {"cases": data}
    counts = {name: as_counts(stream, f"The counts of {name}") for name, stream in given.items()}
    spec = _spec_of(source)
    try:
        preset = spec.pop("preset", None)
        if preset is not None:
            if str(preset).lower() not in PRESETS:
                raise unknown_name("preset", preset, PRESETS)
            spec = _merged(preset_spec(preset.lower(), counts), spec)
        for key, value in (overrides or {}).items():
            spec = _merged(spec, _nested(key, value, spec))
        parts = decode_model(spec)
        if population is not None:
            parts["population"] = _in_order_of(parts["population"], as_population(population))
        model = Model(**parts if mixing is None else parts | {"mixing": mixing})
        if preset is not None:
            warn_of_durations(model.disease, model.parameters)
        return model if preset is None else with_derived_defaults(model, spec, counts)
    except InputError as error:
        raise InputError(f"Model {source}: {error}") from None


def stream_names(source: PathLike) -> list[str]:
    """The streams that a model file or preset needs counts for."""
    spec = _spec_of(source)
    streams = spec.get("observe")
    names = ["cases"] * ("preset" in spec) + (list(streams) if isinstance(streams, Mapping) else [])
    return list(dict.fromkeys(names)) or ["cases"]


def _spec_of(source: PathLike) -> Spec:
    if str(source).lower() in PRESETS:
        return {"preset": str(source)}
    if not Path(source).is_file():
        raise InputError(f"There is no model file or preset {str(source)!r}. The presets are {listing(PRESETS)}.")
    return read_spec(source)


def _merged(base: Spec, changes: Spec, depth: int = 0) -> Spec:
    """Merge sections and streams key by key. A parameter's own table is replaced whole."""
    merged = dict(base)
    for key, value in changes.items():
        tables = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        if tables and key == "observe" and depth == 0:
            merged[key] = _merged(base[key], value, 1)
        elif tables and (depth == 1 or key in ("parameters", "initial", "noise", "stepping")):
            kinds = _STREAM_KINDS if _STREAM_KINDS & value.keys() else set()
            merged[key] = {name: old for name, old in base[key].items() if name not in kinds} | dict(value)
        else:
            merged[key] = value
    return merged


def _nested(key: str, value: Any, spec: Spec) -> Spec:
    path = key.split(".")
    if key in ("reporting", "delay", "weekday", "noise", "overdispersion") and isinstance(spec.get("observe"), Mapping):
        path = ["observe", next(iter(spec["observe"]), "cases"), key]
    elif len(path) == 1 and key not in ("start", "mixing"):
        path = ["parameters", key]
    if len(path) > (3 if path[0] == "observe" else 2):
        raise InputError(f"{key} reaches inside a parameter. Give the parameter's whole value instead.")
    for part in reversed(path):
        value = {part: value}
    return value


def _in_order_of(in_file: Any, given: Any) -> Any:
    """Keep the file's order of groups, on which its matrices and lists rely."""
    if isinstance(in_file, pd.DataFrame):
        in_file = dict(in_file["population"])
    if not isinstance(in_file, Mapping) or not (isinstance(given, pd.DataFrame) or hasattr(given, "items")):
        return given
    table = given if isinstance(given, pd.DataFrame | pd.Series) else pd.Series(given)
    table = table.rename(index=str)
    if set(table.index) != set(in_file):
        raise InputError(
            f"The model has the groups {listing(in_file)}, but the populations are for {listing(table.index)}."
        )
    return table.loc[list(in_file)]
