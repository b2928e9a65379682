"""A log density with its gradient compiled once, for mode finding and sampling alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxepi.compilation.programs import program
from jaxepi.inference.posterior.whitening import Vector, Whitening, identity

Density = Any
"""A callable pytree from a flat position to its log density, with ``precision_powers`` and perhaps ``group_of``."""


class Evaluation(NamedTuple):
    """The log density in white coordinates, its gradient there, and the position."""

    value: Any
    gradient: Any
    position: Any


@program()
def evaluate(white: Float[Array, " unknown"], whitening: Whitening, density: Density) -> Evaluation:
    """Evaluate a whitened density. Being jitted, it is traced once for all the programs that use it."""
    (position, log_jacobian), pull_back = jax.vjp(whitening.position, white)
    value, gradient = jax.value_and_grad(density)(position)
    return Evaluation(value + log_jacobian, pull_back((gradient, 1 + 0 * log_jacobian))[0], position)


def whitened(whitening: Whitening, density: Density) -> Callable[[Array], Array]:
    """The log density of white coordinates, as samplers take it."""

    @jax.custom_vjp
    def log_density(white: Array) -> Array:
        return evaluate(white, whitening, density).value

    log_density.defvjp(
        lambda white: evaluate(white, whitening, density)[:2], lambda gradient, cotangent: (gradient * cotangent,)
    )
    return log_density


def evaluator(whitening: Whitening, density: Density) -> Callable[[Vector], Evaluation]:
    """``evaluate`` for loops in Python, with NumPy in and out."""
    at = evaluate.with_last(whitening, density)
    return lambda white: Evaluation(*map(np.asarray, at(white)))


def evaluated_at(density: Density, positions: Float[np.ndarray, "*draw unknown"]) -> Evaluation:
    """The density and its gradient at positions, with no whitening."""
    axes = identity(density)
    at = evaluator(axes, density)
    rows = axes.in_order(positions).reshape(-1, positions.shape[-1])
    values, gradients, _ = map(np.stack, zip(*map(at, rows), strict=True))
    return Evaluation(
        values.reshape(positions.shape[:-1]), gradients[:, axes.place].reshape(positions.shape), positions
    )
