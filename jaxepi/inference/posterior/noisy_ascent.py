"""Climb a density whose value and gradient are random estimates."""

from collections.abc import Callable

import jax
import numpy as np

from jaxepi.inference.chains import Progress
from jaxepi.inference.posterior.target import Density, evaluate
from jaxepi.inference.posterior.whitening import Vector, Whitening

STEPS = 400


def climb_by_estimates(density_at: Callable[[int], Density], whitening: Whitening, progress: Progress) -> Vector | None:
    """Adam from the whitening's centre, with a new estimate at each step. Returns the mean of the second half.

    A step to where the estimate fails is taken back. The result is ``None`` if most estimates fail.
    """
    import optax

    adam = optax.adam(optax.exponential_decay(0.4, STEPS, 0.05), b1=0.7, b2=0.98)
    update = jax.jit(adam.update)
    white = sound = np.zeros(len(whitening.centre))
    state, path = adam.init(white), []
    for step in range(STEPS):
        value, gradient = jax.device_get(evaluate(white, whitening, density_at(step)))
        progress(1)
        if not np.isfinite(value + gradient.sum()):
            white = sound
            continue
        change, state = update(-gradient, state)
        sound, white = white, white + np.asarray(change)
        path.append(sound)
    return np.mean(path[len(path) // 2 :], axis=0) if len(path) > STEPS / 4 else None
