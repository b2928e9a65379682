"""Run a model for a few more days than it has, so that series of similar lengths share their compiled programs.

The extra days change nothing. The state and every rate stand still on them, their rows have no report, and the steps
that a walk would take on them are unknowns of their own, which nothing reads.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxepi.core.contact_arrays import rounded_up
from jaxepi.models.computed import Computed
from jaxepi.models.density import Values
from jaxepi.models.parameters import Daily, Known, Modulated, OnDays, Value, seasonal_cycle
from jaxepi.models.population.delays import LearntShares, SharesByDelay
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.periods import Periods
from jaxepi.models.population.streams import Stream
from jaxepi.models.walks import Walk

_DAYS_AT_A_TIME = 32
_MOST_GROUPS = 8
"""With more, the extra days cost more than compiling does."""


def padded(model: JointModel) -> JointModel:
    """The model on one of a few numbers of days; or as it is, if extra days could matter or would not pay."""
    if not _can_pad(model):
        return model
    walks = parts_in(model, Walk)
    fitted = walks[0].fitted_days if walks else model.days
    # Each walk needs room for as many future steps as it takes now.
    ahead = max((_whole(model.days - fitted, walk.every) for walk in walks), default=0)
    days = _room_for(fitted) + ahead
    streams = tuple(_with_spare_rows(stream, days) for stream in model.streams)
    return replace(_lengthened(replace(model, streams=streams), days), days=days, real_days=np.array(model.days))


def resized(values: Values, model: JointModel) -> Values:
    """Values by draw with each walk's steps cut, or padded with zeros, to those that this model takes."""
    values = dict(values)
    for walk in parts_in(model, Walk):
        for name, length in walk.lengths(model.days).items():
            steps = values.get(name.removesuffix("_future") + "_steps") if name.endswith("_future") else None
            own = values.get(name, None if steps is None else steps[:, :0])
            if own is None or not length:
                values.pop(name, None)
            elif own.shape[1] != length:
                values[name] = np.moveaxis(_to_length(np.moveaxis(own, 1, 0), length), 0, 1)
    return values


def _can_pad(model: JointModel) -> bool:
    if model.real_days is not None or model.stepping is not None or model.shocks is not None:
        return False
    return (
        np.size(model.population) <= _MOST_GROUPS
        and all(stream.testing is None for stream in model.streams)
        and all(
            walk.intervals(walk.fitted_days) > 1 and walk.fitted_days <= model.days for walk in parts_in(model, Walk)
        )
        # What depends on the time itself might leave its range after the last day.
        and not any(formula.live for formula in parts_in(model, Computed))
        and all(forced.function is seasonal_cycle for forced in parts_in(model, Modulated))
    )


def parts_in(tree: Any, kind: type) -> list[Any]:
    """Every part of a kind, within one another too."""
    found = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, kind) and part is not tree)
    return [inner for part in found if isinstance(part, kind) for inner in (part, *parts_in(part, kind))]


def _room_for(days: int) -> int:
    return max(_whole(days, _DAYS_AT_A_TIME), rounded_up(days))


def _whole(days: int, unit: int) -> int:
    return -(-days // unit) * unit


def _lengthened(tree: Any, days: int) -> Any:
    def one(part: Any) -> Any:
        part = _lengthened(part, days) if isinstance(part, Value) else part
        if isinstance(part, Walk):
            real_steps = np.array(part.intervals(part.fitted_days) - 1)
            return replace(part, fitted_days=_room_for(part.fitted_days), real_steps=real_steps)
        if isinstance(part, Daily):
            return Daily(_to_length(part.values, days, np.mean(np.asarray(part.values)[-7:], axis=0)))
        return replace(part, marked=_to_length(part.marked, days)) if isinstance(part, OnDays) else part

    return jax.tree.map(one, tree, is_leaf=lambda part: isinstance(part, Value) and part is not tree)


def _with_spare_rows(stream: Stream, days: int) -> Stream:
    periods = stream.periods
    rows, regular = len(np.asarray(periods.last_days)), periods.regular
    if not np.any(periods.observed):
        # A forecast has the same number of rows each day, and they start a day later.
        regular = None
    else:
        rows = (days - regular[0]) // regular[1] if regular else _room_for(rows)
    spare = Periods(
        _to_length(periods.row_of_day, days, rows),
        _to_length(periods.counts, rows),
        _to_length(periods.observed, rows),
        _to_length(periods.opens, days),
        _to_length(periods.last_days, rows, days),
        regular,
        None if periods.limits is None else _to_length(periods.limits, rows, -1),
        periods.widest,
    )
    return replace(stream, periods=spare, completeness=_complete_beyond(stream.completeness, rows))


def _complete_beyond(shares: Value | None, rows: int) -> Value | None:
    if isinstance(shares, LearntShares):
        loadings = np.stack([_to_length(part, rows) for part in np.asarray(shares.loadings)])
        return replace(shares, centre=_to_length(shares.centre, rows), loadings=loadings)
    if isinstance(shares, SharesByDelay):
        return replace(shares, in_time=_to_length(shares.in_time, rows, 1))
    return Known(_to_length(shares.value, rows, 1)) if isinstance(shares, Known) else shares


def _to_length(array: Any, length: int, filler: Any = 0) -> np.ndarray:
    array = np.asarray(array)
    extra = np.full((max(length - len(array), 0), *array.shape[1:]), filler, array.dtype)
    return np.concatenate([array, extra])[:length]
