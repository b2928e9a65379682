"""Engines from users' arguments and from saved fits."""

import dataclasses
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from jaxepi.binding.population.alignment import Data
from jaxepi.binding.population.engines.base import Engine
from jaxepi.binding.population.layout import USUAL_SEEDING, BoundPopulation, bind
from jaxepi.core.arguments import one_of, whole_number
from jaxepi.core.descriptions import PopulationDescription
from jaxepi.core.errors import InputError
from jaxepi.core.parts import altered, checked_part, saved_as, tagged
from jaxepi.data.model_files.codec import NotPlain, decode_fields, encode_fields
from jaxepi.models.population.seeding import Seeding

_MOST_PARTICLES = 1_000_000


def as_engine(given: Any, particles: Any = None) -> Engine:
    """An engine by its name or as it is, with any number of particles."""
    if isinstance(given, str):
        kind = tagged("engine")[one_of("engine", given, tuple(tagged("engine")))]
        if any(field.default is field.empty for field in inspect.signature(kind).parameters.values()):
            raise InputError(f"The engine {given!r} needs arguments, so give an instance of {kind.__name__}.")
        given = kind()
    engine = checked_part(given, Engine, "engine")
    # Compiled programs are looked up by the engine, so one that could change would find a stale one.
    if vars(engine) and not (dataclasses.is_dataclass(engine) and _is_frozen(engine)):
        raise InputError(
            f"The engine {engine.name} has attributes, so make it a @dataclass(frozen=True) of plain values."
        )
    if particles is None:
        return engine
    if "particles" not in vars(engine):
        raise InputError("particles applies to the particle engine only.")
    return altered(engine, particles=whole_number("particles", particles, 2, _MOST_PARTICLES) if particles else None)


def bind_for(
    engine: Engine, model: PopulationDescription, data: Data, seeding: Seeding = USUAL_SEEDING
) -> BoundPopulation:
    """The model on its counts, with the engine's steps. It refuses a model that the engine cannot take."""
    bound = bind(model, data, seeding)
    return replace(bound, joint=engine.prepare(model, bound.joint))


def encode_engine(engine: Engine) -> dict[str, Any]:
    """Its name, and its fields if its tag can make it again."""
    if isinstance(engine, UnsavedEngine) or saved_as(engine) is not type(engine):
        return {"name": engine.name, "unsaved": True}
    try:
        return {"name": engine.name} | encode_fields(engine)
    except NotPlain:
        return {"name": engine.name, "unsaved": True}


def decode_engine(saved: Mapping[str, Any]) -> Engine:
    """The inverse of ``encode_engine``, or a stand-in for an engine whose class is not at hand."""
    name = saved.get("name", "ode")
    if name not in tagged("engine") or "unsaved" in saved:
        return UnsavedEngine(name)
    kind = tagged("engine")[name]
    fields = {key: value for key, value in saved.items() if key != "name" and value is not None}
    return kind(**{key: _hashable(value) for key, value in decode_fields(kind, fields, "engine").items()})


def _hashable(value: Any) -> Any:
    """A file holds a tuple as a list."""
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


@dataclass(frozen=True)
class UnsavedEngine(Engine):
    """An engine that a file could not hold. Its fit opens, but cannot be run."""

    saved_name: str

    @property
    def name(self) -> str:
        return self.saved_name

    def _refuse(self, *_: Any) -> NoReturn:
        raise InputError(
            f"The engine {self.name} is your own. Import its class before the fit is loaded, or use "
            "load_fit(path, engine=engine)."
        )

    log_likelihood = predict = states = project = _refuse  # type: ignore[assignment]


def _is_frozen(engine: Any) -> bool:
    try:
        hash(engine)
    except TypeError:
        return False
    return engine.__dataclass_params__.frozen and vars(engine).keys() == engine.as_arguments().keys()
