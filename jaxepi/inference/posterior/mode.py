"""Find a posterior's mode from several starts, and whiten the posterior around it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Array, ArrayLike, Float

from jaxepi.compilation.programs import program
from jaxepi.core.errors import NumericalError
from jaxepi.inference.posterior.arrowhead import BlockArrowhead
from jaxepi.inference.posterior.target import Density, Evaluation, evaluator, whitened
from jaxepi.inference.posterior.whitening import (
    FINE_STEP,
    Gradients,
    Vector,
    Whitening,
    curvature,
    identity,
    whitening_at,
)

Evaluator = Callable[[Vector], Evaluation]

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
_WALL, _LOSS_AT_A_WALL = 1e6, 1e3
"""A fall in log density that counts as a wall, and what the line search is told there."""
_LBFGS = {"maxiter": 60, "maxcor": 30, "gtol": 1e-3, "ftol": 1e-8}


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
        return np.asarray(_positions(self.whitening, rows)).reshape(np.shape(white))


@program()
def _positions(whitening: Whitening, white: Array) -> Array:
    return jax.lax.map(lambda row: whitening.position(row)[0], white)


def find_mode(density: Density, prior_draws: Float[np.ndarray, "draw unknown"], starts: int = 4) -> Mode:
    """Climb from the prior's median and from its most promising draws.

    Scales stay at their prior medians at first, because a joint mode collapses to zero variance. They are
    then set at the mode of the whitened density, which is the Laplace approximation of their marginal.
    """
    axes = identity(density)
    plain = evaluator(axes, density)
    prior_draws = axes.in_order(prior_draws)
    is_free = np.arange(len(axes.centre)) >= len(axes.power)
    median = np.median(prior_draws, axis=0)
    candidates = [median, *(median + 0.5 * is_free * (prior_draws[:_CANDIDATES] - median))]
    heights = np.array([_height(plain(candidate)) for candidate in candidates])
    order = [index for index in dict.fromkeys([0, *np.argsort(-heights)]) if np.isfinite(heights[index])]
    if not order:
        raise NumericalError(
            "The data are impossible under every starting value drawn from the priors. Check that someone is "
            "infected at the start, that fewer are than the population, and that rates are per day."
        )
    peaks = sorted((climb(plain, candidates[index], axes.free) for index in order[:starts]), key=lambda peak: -peak[1])
    best, height = peaks[0]

    def is_apart(peak: Vector) -> bool:
        """By the curvature at the best mode, along the line to this one."""
        line = peak - best
        change = plain(best).gradient - plain(best + _PROBE_STEP * line).gradient
        return bool(change @ line / _PROBE_STEP > _APART**2)

    rivals = [peak for peak, own in peaks[1:] if own > height - _RIVAL_LOG_DENSITY and is_apart(peak)]
    whitening = _settle_scales(density, plain, best, axes)
    return Mode(whitening, [np.where(is_free[axes.place], rival[axes.place], whitening.centre) for rival in rivals])


def climb(evaluate: Evaluator, start: Vector, directions: BlockArrowhead) -> tuple[Vector, float]:
    """Maximise along some directions by L-BFGS, restarted in freshly whitened coordinates until it rests."""
    point, height = start, _height(evaluate(start))
    for _ in range(_MOST_ROUNDS if directions.columns else 0):
        root = directions.after(
            curvature(_gradients(evaluate), point, directions, step=FINE_STEP).inverse_root(least=1.0)
        )
        previous = height
        (point, height) = _quasi_newton(evaluate, point, height, root)
        if height - previous < _LEAST_GAIN:
            break
    return point, height


def _settle_scales(density: Density, plain: Evaluator, point: Vector, ordering: Whitening) -> Whitening:
    scales = len(ordering.power)
    origin = np.zeros(len(point))
    axes = ordering.basis
    for _ in range(_MOST_ROUNDS):
        whitening = whitening_at(_gradients(plain), point, ordering)
        evaluate = evaluator(whitening, density)
        # The whitening holds only nearby, so a scale moves by a factor of e at most in each round.
        white, _ = _quasi_newton(evaluate, origin, _height(evaluate(origin)), axes, bounded=scales)
        if np.all(np.abs(white[:scales]) < _SETTLED_SCALE):
            break
        point, _ = climb(plain, ordering.in_order(evaluate(white).position), ordering.free)
    return whitening.composed(
        white, curvature(_gradients(evaluate), white, axes).inverse_root(least=_LEAST_WHITE_CURVATURE)
    )


def _quasi_newton(
    evaluate: Evaluator, start: Vector, height: float, root: BlockArrowhead, bounded: int = 0
) -> tuple[Vector, float]:
    best = (start, height)

    def loss(step: Vector) -> tuple[float, Vector]:
        nonlocal best
        point = start + root.times(step)
        result = evaluate(point)
        value = _height(result)
        if value > best[1]:
            best = (point, value)
        if value < height - _WALL:  # The line search backs away from a wall, but not from infinity.
            return _LOSS_AT_A_WALL, 0 * step
        return height - value, -root.transposed_times(result.gradient)

    bounds = [(-1, 1) if index < bounded else (None, None) for index in range(root.columns)] if bounded else None
    scipy.optimize.minimize(loss, np.zeros(root.columns), jac=True, method="L-BFGS-B", bounds=bounds, options=_LBFGS)
    return best


def _height(result: Evaluation) -> float:
    return float(result.value) if np.isfinite(result.value) and np.all(np.isfinite(result.gradient)) else -np.inf


def _gradients(evaluate: Evaluator) -> Gradients:
    return lambda points: np.stack([evaluate(point).gradient for point in points])
