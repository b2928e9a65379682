"""Where chains start."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxepi.core.keys import Purpose, key_from
from jaxepi.inference.lanes import stacked
from jaxepi.inference.posterior.mode import Mode
from jaxepi.inference.posterior.target import GRADIENT_ALONE, Density, Prober, Target

_FALL_AN_UNKNOWN, _FALL_AT_LEAST = 3, 10
"""A start may lie this far below the mode. A normal posterior's draws lie a half below for each unknown."""


def around(
    densities: Sequence[Density], modes: Sequence[Mode], prober: Prober = GRADIENT_ALONE, chains: int = 4
) -> Target:
    """Densities of one shape, each whitened around its mode."""
    return Target(stacked(densities), stacked([mode.whitening for mode in modes]), prober, chains)


def starting_points(
    target: Target, modes: Sequence[Mode], chains: int, seed: int
) -> Float[np.ndarray, "series chain unknown"]:
    """White points: rival modes first, so that R-hat sees them, then draws around the best."""
    everyone = np.arange(target.count)
    normal = np.random.default_rng(key_from(seed, Purpose.STARTS)).normal(size=(chains, target.size))
    points = np.tile(normal, (target.count, 1, 1))
    floor = target(everyone, np.zeros_like(points[:, :1])).value - _FALL_AN_UNKNOWN * target.size - _FALL_AT_LEAST
    while (too_low := ~(target(everyone, points).value >= floor) & points.any(axis=-1)).any():
        points[too_low] /= 2
    for own, mode in zip(points, modes, strict=True):
        rivals = mode.rivals[: chains // 2]
        own[: len(rivals)] = mode.whitening.white(np.reshape(rivals, (-1, target.size)))
    return points
