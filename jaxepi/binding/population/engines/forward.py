"""One program that runs a model forward: for the prior, the draws' values, predictions, states, R(t) and forecasts.

It has several parts, and a call computes those that are wanted. A model that is too large to pad gets fewer at a time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from jaxepi.binding.population.engines.base import Engine
from jaxepi.binding.population.layout import BoundPopulation
from jaxepi.compilation.devices import side_by_side
from jaxepi.core.together import by_kind
from jaxepi.inference.lanes import over_draws
from jaxepi.inference.parallel import BATCH
from jaxepi.models.density import Site, Values, log_density_of, with_derived
from jaxepi.models.population.joint import JointModel, Setting
from jaxepi.models.population.padding import with_room
from jaxepi.models.population.predictive import noise_variance, read_off
from jaxepi.models.site_values import Source, filled, packed

SITES, PREDICTION, VARIANCE = "sites", "prediction", "variance"
"""Parts, as is any quantity of ``read_off``. ``variance`` is that of each stream's noise."""

SMALL_BATCH = 20

_OF_A_FIT = (SITES, PREDICTION, VARIANCE)
_ALL = (*_OF_A_FIT, "states", "spread")


class Request(NamedTuple):
    """One series' draws, on the days of ``joint``, of which the counts cover the first ``fitted_days``.

    ``steps_per_day`` may give each draw its own grid. Otherwise the engine chooses.
    """

    joint: JointModel
    values: Values
    fitted_days: int
    steps_per_day: Any = 0


class _Laid(NamedTuple):
    joint: JointModel
    today: np.ndarray
    draws: tuple[np.ndarray, np.ndarray]
    sites: tuple[Site, ...]


def run_forward(
    engine: Engine, requests: Sequence[Request], wanted: Sequence[str], source: Source = Source.VALUES
) -> list[dict[str, Any]]:
    """Each series' wanted parts by draw, with any padding still on them. An engine that filters has only ``sites``."""

    def run(alike: list[_Laid]) -> list[dict[str, Any]]:
        parts = _parts_compiled(engine, alike[0].joint, wanted)
        return over_draws(
            _forward,
            [((own.joint, own.today), own.draws) for own in alike],
            *(engine if parts != (SITES,) else None, alike[0].sites, parts),
            block=BATCH if SITES in parts else SMALL_BATCH,
            common=(np.array(int(source)), {part: np.array(part in wanted) for part in parts}),
            keep=lambda found: {part: found[part] for part in wanted},
        )

    laid = [_laid_out(engine, request) for request in requests]
    return by_kind(run, laid, lambda own: (own.sites, own.joint.real_days is None))


def sites_run(engine: Engine, joint: JointModel, fitted_days: int) -> tuple[Site, ...]:
    """The sites of the model as it is run, with any padding."""
    return log_density_of(_as_run(engine, joint, fitted_days)).sites


def _as_run(engine: Engine, joint: JointModel, fitted_days: int) -> JointModel:
    return with_room(joint, fitted_days) if engine.pads else joint


def _laid_out(engine: Engine, request: Request) -> _Laid:
    joint = _as_run(engine, request.joint, request.fitted_days)
    sites, count = log_density_of(joint).sites, len(next(iter(request.values.values())))
    draws = packed(sites, request.values, count), np.broadcast_to(request.steps_per_day, count)
    return _Laid(joint, np.array(request.fitted_days - 1), draws, sites)


def _parts_compiled(engine: Engine, joint: JointModel, wanted: Sequence[str]) -> tuple[str, ...]:
    if engine.filters:
        return (SITES,)
    usual = _OF_A_FIT if joint.real_days is None else _ALL
    return usual if set(wanted) <= set(usual) else tuple(wanted)


def _forward(
    draw: Any, member: Any, common: Any, engine: Engine | None, sites: tuple[Site, ...], parts: tuple[str, ...]
) -> dict[str, Any]:
    ((numbers, steps_per_day), is_real), (joint, today), (source, wanted) = draw, member, common

    def if_wanted(names: Sequence[str], compute: Callable[[], Any]) -> Any:
        asked = jnp.any(jnp.stack([wanted[name] for name in names]))
        return _when(asked if side_by_side() else asked & is_real, compute)

    drawn = filled(joint, sites, numbers, source)
    setting = drawn.setting._replace(steps_per_day=steps_per_day)
    found: dict[str, Any] = {}
    if SITES in parts:
        values = with_derived(drawn.values, if_wanted([SITES], partial(BoundPopulation.derived, setting)))
        found[SITES] = drawn._replace(setting=None, values=values)
    if engine is None:
        return found
    solved = [part for part in parts if part != SITES]
    prediction, later = if_wanted(solved, partial(engine.project, joint, setting, None, None, 0))
    states = jnp.concatenate([jnp.asarray(setting.epidemic.initial)[None], later])
    for part in solved:
        if part in (PREDICTION, VARIANCE):
            found[part] = prediction if part == PREDICTION else _variances(joint, setting, prediction)
        else:
            found[part] = if_wanted([part], partial(read_off, setting.epidemic, states, part, today))
    return found


def _variances(joint: JointModel, setting: Setting, prediction: Any) -> tuple[Array, ...]:
    streams = zip(joint.streams, setting.reporting, prediction.streams, strict=True)
    return tuple(noise_variance(stream, drawn.noise, predicted.expected) for stream, drawn, predicted in streams)


def _when(needed: Array, compute: Callable[[], Any]) -> Any:
    """The result, or else zeros of its shape. It is traced once."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    leaves, structure = jax.tree.flatten(shapes)

    def zeros() -> list[Array]:
        return [jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]

    return jax.tree.unflatten(structure, jax.lax.cond(needed, lambda: list(jaxpr_as_fun(traced)()), zeros))
