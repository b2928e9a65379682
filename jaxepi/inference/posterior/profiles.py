"""A density's joint maximum, and its profile along one unknown (Venzon and Moolgavkar 1988)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxepi.inference.posterior.arrowhead import BlockArrowhead
from jaxepi.inference.posterior.mode import climb
from jaxepi.inference.posterior.target import ONLY, Density, Target
from jaxepi.inference.posterior.whitening import Vector, curvature

_DEEPEST_FALL = 4.0
"""A profile stops once it is this far below the maximum, which is beyond a 99% interval."""
_MOST_POINTS_A_SIDE = 30
_FIRST_STEP = 0.4
"""In standard errors. Where the profile then falls by less than the least below, steps double."""
_LEAST_FALL_A_STEP = 0.05
_MOST_FALL_A_STEP = 2.0
_LONGEST_STEP = 1.0


class Point(NamedTuple):
    """A position, and the density there."""

    position: Vector
    height: float


class Profiler:
    """Maximises a density over all its unknowns, or all but one that every group shares."""

    def __init__(self, density: Density) -> None:
        self._target = Target.of([density])
        self._axes, self._place = self._target.whitening, self._target.whitening.place[0]

    def maximum(self, start: Vector) -> Point:
        """The joint maximum near a position."""
        return self._climbed(self._axes.in_order(start), self._axes.basis)

    def at(self, best: Point, unknown: int, values: Vector) -> list[Point]:
        """The profile at given values of an unknown. Each search starts from its neighbour's, outward from the best."""
        points = []
        centre = best.position[unknown]
        for side in (np.sort(values[values < centre])[::-1], np.sort(values[values >= centre])):
            last = best
            for value in side:
                points.append(self._held_at(last, unknown, value))
                last = points[-1] if np.isfinite(points[-1].height) else last
        return points

    def around(self, best: Point, unknown: int) -> list[Point]:
        """The profile on both sides of the best point, for as far as it takes to fall."""
        step = min(_FIRST_STEP * self._standard_error(best, unknown), _LONGEST_STEP)
        return [*self._outward(best, unknown, -step), best, *self._outward(best, unknown, step)]

    def _outward(self, best: Point, unknown: int, step: float) -> Iterator[Point]:
        last = best
        for _ in range(_MOST_POINTS_A_SIDE):
            point = self._held_at(last, unknown, last.position[unknown] + step)
            if not point.height > last.height - _MOST_FALL_A_STEP:
                # Either the profile is steep here, or the others need to follow more closely.
                step /= 2
                continue
            yield point
            if point.height < best.height - _DEEPEST_FALL:
                return
            if last.height - point.height < _LEAST_FALL_A_STEP:
                step = float(np.clip(2 * step, -_LONGEST_STEP, _LONGEST_STEP))
            last = point

    def _held_at(self, near: Point, unknown: int, value: float) -> Point:
        axes, place = self._axes.basis, self._place[unknown]
        others = axes._replace(shared=np.delete(axes.shared, place, -1), across=np.delete(axes.across, place, -1))
        start = self._axes.in_order(near.position)
        start[place] = value
        return self._climbed(start, others)

    def _climbed(self, start: Vector, directions: BlockArrowhead) -> Point:
        (point,), (height,) = climb(self._target, ONLY, start[None], directions)
        return Point(point[self._place], float(height))

    def _standard_error(self, best: Point, unknown: int) -> float:
        point = self._axes.in_order(best.position)[None]
        root = curvature(self._target.gradients(ONLY), point, self._axes.basis).inverse_root()
        return float(np.linalg.norm(root.shared[0, self._place[unknown]]))
