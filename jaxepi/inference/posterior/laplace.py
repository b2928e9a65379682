"""The Laplace approximation: a standard normal in white coordinates."""

import numpy as np

from jaxepi.core.errors import NumericalError
from jaxepi.core.keys import Purpose, key_from
from jaxepi.inference.chains import Draws
from jaxepi.inference.posterior.mode import Mode
from jaxepi.inference.posterior.target import Density, evaluator

_MOST_TRIES_A_DRAW = 20


def sample_laplace(density: Density, mode: Mode, draws: int, seed: int) -> Draws:
    """Independent draws as one chain. Those at which the model fails are drawn again."""
    evaluate = evaluator(mode.whitening, density)
    random = np.random.default_rng(key_from(seed, Purpose.SAMPLING))
    kept = []
    for _ in range(_MOST_TRIES_A_DRAW * draws):
        result = evaluate(random.normal(size=len(mode.whitening.centre)))
        if np.isfinite(result.value):
            kept.append(result)
        if len(kept) == draws:
            values, _, positions = map(np.stack, zip(*kept, strict=True))
            return Draws(positions[None], {"lp": values[None]})
    raise NumericalError("The model fails at nearly every draw of the Laplace approximation. Use method 'nuts'.")
