"""Find each series' mode from several starts, and whiten its posterior around it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi.core.errors import NumericalError
from jaxepi.inference.lanes import rows_of, with_rows
from jaxepi.inference.posterior.arrowhead import BlockArrowhead
from jaxepi.inference.posterior.quasi_newton import ascend
from jaxepi.inference.posterior.target import GRADIENT_ALONE, Density, Prober, Target, whitened
from jaxepi.inference.posterior.whitening import (
    FINE_STEP,
    Vector,
    Whitening,
    curvature,
    whitening_at,
)

Rows = Int[np.ndarray, " row"]
Starts = Float[np.ndarray, "row unknown"]

_RIVAL_LOG_DENSITY = 5.0
_MOST_ROUNDS = 12
_CANDIDATES = 64
"""Draws of the prior that are tried as starts, each halfway from its median."""
_APART = 3.0
"""A rival lies this many standard deviations or more from the best mode."""
_PROBE_STEP = 1e-5
"""For a difference of the gradient along the line between two modes."""
_LEAST_GAIN = 0.01
_SETTLED_SCALE = 0.15
"""The change in a log scale below which it has settled."""
_LEAST_WHITE_CURVATURE = 0.25


class Mode(NamedTuple):
    """The best mode of a density, with white coordinates in which it is near a standard normal.

    Attributes:
        whitening: The map from those coordinates, whose origin is the mode.
        rivals: The positions of other modes that are nearly as high.
    """

    whitening: Whitening
    rivals: list[Vector]

    @property
    def position(self) -> Vector:
        """The mode itself."""
        return self.positions(np.zeros(len(self.whitening.centre)))

    def whitened(self, density: Density) -> Callable[[Array], Array]:
        """The log density of white coordinates, which has a reverse-mode gradient."""
        return whitened(self.whitening, density)

    def positions(self, white: Float[ArrayLike, "*draw unknown"]) -> Float[np.ndarray, "*draw unknown"]:
        """White coordinates as positions."""
        rows = np.reshape(np.asarray(white, float), (-1, np.shape(white)[-1]))
        return self.whitening.positions(rows).reshape(np.shape(white))


class NoStart(NumericalError):
    """The density is 0 wherever a search could begin."""


def find_mode(
    density: Density, prior_draws: Float[np.ndarray, "draw unknown"], starts: int = 4, prober: Prober = GRADIENT_ALONE
) -> Mode:
    """``find_modes`` for one density."""
    return find_modes(Target.of([density], prober), prior_draws[None], starts)[0]


def find_modes(plain: Target, prior_draws: Float[np.ndarray, "series draw unknown"], starts: int = 4) -> list[Mode]:
    """Climb from the prior's median and from its most promising draws.

    Scales stay at their prior medians at first, because a joint mode collapses to zero variance. They are
    then set at the mode of the whitened density, which is the Laplace approximation of their marginal.
    """
    axes, everyone = plain.whitening, np.arange(plain.count)
    is_free = np.arange(plain.size) >= axes.scales
    points = _best_starts(plain, axes.in_order(prior_draws), is_free, starts)
    series = np.repeat(everyone, points.shape[1])
    peaks, heights = climb(plain, series, np.concatenate(points), rows_of(axes.free, series))
    peaks = peaks.reshape(points.shape)
    heights = heights.reshape(points.shape[:2])
    best = peaks[everyone, heights.argmax(axis=1)]
    # How far apart two peaks are is judged by the curvature at the best, along the line between them.
    lines = peaks - best[:, None]
    gradients = plain(everyone, np.concatenate([best[:, None], best[:, None] + _PROBE_STEP * lines], axis=1)).gradient
    apart = np.vecdot(gradients[:, :1] - gradients[:, 1:], lines) / _PROBE_STEP > _APART**2
    is_rival = apart & (heights > heights.max(axis=1, keepdims=True) - _RIVAL_LOG_DENSITY)
    whitening = _settle_scales(plain, best)
    rivals = np.where(is_free, peaks, axes.in_order(whitening.centre)[:, None])[..., axes.place[0]]
    return [Mode(rows_of(whitening, row), list(rivals[row, is_rival[row]])) for row in everyone]


def climb(target: Target, series: Rows, starts: Starts, directions: BlockArrowhead) -> tuple[Starts, np.ndarray]:
    """Maximise from each start along its directions, by L-BFGS in coordinates that are whitened anew until it rests."""
    points = starts.copy()
    heights = target(series, starts[:, None]).height[:, 0]
    rising = np.flatnonzero(np.isfinite(heights))
    for _ in range(_MOST_ROUNDS if directions.columns else 0):
        if not len(rising):
            break
        own, previous = rows_of(directions, rising), heights[rising]
        precision = curvature(target.gradients(series[rising]), points[rising], own, step=FINE_STEP)
        root = own.after(precision.inverse_root(least=1.0))
        points[rising], heights[rising] = _ascend_along(target, series[rising], points[rising], root)
        rising = rising[heights[rising] - previous >= _LEAST_GAIN]
    return points, heights


def _best_starts(plain: Target, prior_draws: np.ndarray, is_free: np.ndarray, starts: int) -> np.ndarray:
    """By series, start and unknown. The median comes first, unless it is impossible."""
    median = np.median(prior_draws, axis=1, keepdims=True)
    candidates = np.concatenate([median, median + 0.5 * is_free * (prior_draws[:, :_CANDIDATES] - median)], axis=1)
    heights = plain(np.arange(plain.count), candidates).height
    if not np.isfinite(heights).any(axis=1).all():
        raise NoStart(
            "The data are impossible under every starting value drawn from the priors. Check that someone is "
            "infected at the start, that fewer are than the population, and that rates are per day."
        )
    heights[np.isfinite(heights[:, 0]), 0] = np.inf
    return np.take_along_axis(candidates, np.argsort(-heights, axis=1, kind="stable")[:, :starts, None], 1)


def _settle_scales(plain: Target, points: Starts) -> Whitening:
    whitening, white = plain.whitening, np.zeros_like(points)
    moving, scales = np.arange(plain.count), plain.whitening.scales
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        axes = rows_of(plain.whitening, moving)
        whitening = with_rows(whitening, moving, whitening_at(plain.gradients(moving), points, axes))
        target = plain.whitened_by(whitening)
        # The whitening holds only nearby, so a scale moves by a factor of e at most in each round.
        white[moving], _ = _ascend_along(target, moving, np.zeros_like(points), axes.basis, bounded=scales)
        moving = moving[np.any(np.abs(white[moving, :scales]) >= _SETTLED_SCALE, axis=1)]
        if not (len(moving) and rounds_left):
            break
        starts = axes.in_order(rows_of(whitening, moving).positions(white[moving, None])[:, 0])
        points, _ = climb(plain, moving, starts, rows_of(plain.whitening, moving).free)
    precision = curvature(target.gradients(np.arange(plain.count)), white, plain.whitening.basis)
    return whitening.composed(white, precision.inverse_root(least=_LEAST_WHITE_CURVATURE))


def _ascend_along(
    target: Target, series: Rows, starts: Starts, root: BlockArrowhead, bounded: int = 0
) -> tuple[Starts, np.ndarray]:
    """The first ``bounded`` coordinates stay within 1 of the start."""
    is_bounded = np.arange(root.columns) < bounded

    def within_bounds(steps: np.ndarray) -> np.ndarray:
        return np.where(is_bounded, np.tanh(steps), steps)

    def slopes(active: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = within_bounds(steps)
        found = target(series[active], (starts + root.times(steps))[active, None])
        heights = np.zeros(len(steps))
        gradients = np.zeros_like(starts)
        heights[active] = found.height[:, 0]
        gradients[active] = np.where(np.isfinite(found.height), found.gradient[:, 0], 0.0)
        return heights, root.transposed_times(gradients) * np.where(is_bounded, 1 - steps**2, 1.0)

    steps, heights = ascend(slopes, len(starts), root.columns)
    return starts + root.times(within_bounds(steps)), heights
