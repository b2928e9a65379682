"""L-BFGS (Nocedal and Wright 2006, chapter 7) for many climbers at once, around a gradient that is already compiled.

SciPy's takes one problem at a time, and optax's would compile the gradient again.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Rows = Float[np.ndarray, "climber column"]
Heights = Float[np.ndarray, " climber"]
Slopes = Callable[[Bool[np.ndarray, " climber"], Rows], tuple[Heights, Rows]]
"""From who is still climbing and everyone's points, to heights and gradients. The others' may be anything finite."""

_MOST_STEPS, _MEMORY = 80, 20
_FLAT, _LEAST_RISE, _SHORTEST_MOVE = 1e-3, 1e-8, 1e-9
_SUFFICIENT = 1e-4
"""A step is taken if it rises by this share of what the gradient promised."""
_SHORTER, _LONGER = (0.1, 0.5), 4.0


class _Secant(NamedTuple):
    """A move and the fall in the gradient along it. The ``weight`` is 0 for a climber that learnt nothing."""

    move: Rows
    fall: Rows
    weight: Heights


@np.errstate(all="ignore")
def ascend(slopes: Slopes, climbers: int, columns: int) -> tuple[Rows, Heights]:
    """From the origin, in coordinates in which the curvature is near 1. Each climber ends as it would alone."""
    point = np.zeros((climbers, columns))
    active = np.ones(climbers, bool)
    height, slope = slopes(active, point)
    first, active = height, np.isfinite(height)
    secants: deque[_Secant] = deque(maxlen=_MEMORY)
    scale = np.ones(climbers)
    move = slope / np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), 1)
    for _ in range(_MOST_STEPS):
        active &= (np.abs(slope).max(axis=1) > _FLAT) & (np.abs(move).max(axis=1) > _SHORTEST_MOVE)
        if not active.any():
            break
        move = np.where(active[:, None], move, 0.0)
        new_height, new_slope = slopes(active, point + move)
        rise, promised = new_height - height, np.vecdot(slope, move)
        taken = active & (rise >= _SUFFICIENT * promised)
        fall = np.where(taken[:, None], slope - new_slope, 0.0)
        bend = np.vecdot(move, fall)
        curved = bend > 0
        secants.append(_Secant(move, fall, np.where(curved, 1 / bend, 0.0)))
        scale = np.where(curved, bend / np.vecdot(fall, fall), scale)
        point = np.where(taken[:, None], point + move, point)
        height, slope = np.where(taken, new_height, height), slope - fall
        active &= ~taken | (rise > _LEAST_RISE * np.maximum(height - first, 1))
        # A step that failed shrinks to the top of a parabola, and one that met no bend grows.
        shorter = np.clip(np.nan_to_num(promised / (promised - rise) / 2), *_SHORTER)
        onward = np.where(taken & (np.vecdot(slope, move) > 0), _LONGER, shorter)[:, None] * move
        move = np.where(curved[:, None], _newton_move(slope, secants, scale), onward)
    return point, height


def _newton_move(slope: Rows, secants: Sequence[_Secant], scale: Heights) -> Rows:
    """The two-loop recursion."""
    move, shares = slope, []
    for secant in reversed(secants):
        shares.append(secant.weight * np.vecdot(secant.move, move))
        move = move - shares[-1][:, None] * secant.fall
    move = scale[:, None] * move
    for secant, share in zip(secants, reversed(shares), strict=True):
        move = move + (share - secant.weight * np.vecdot(secant.fall, move))[:, None] * secant.move
    return move
