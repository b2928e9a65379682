"""The Laplace approximation: a standard normal in white coordinates."""

import numpy as np

from jaxepi.core.errors import NumericalError
from jaxepi.core.keys import Purpose, key_from
from jaxepi.inference.chains import Draws
from jaxepi.inference.posterior.target import ONLY, Target

_MOST_TRIES_A_DRAW = 20


def sample_laplace(target: Target, draws: int, seed: int) -> Draws:
    """Independent draws of one whitened series, as one chain. Those at which the model fails are drawn again."""
    random = np.random.default_rng(key_from(seed, Purpose.SAMPLING))
    white = np.zeros((draws, target.size))
    values = np.full(draws, -np.inf)
    tries = 0
    while tries < _MOST_TRIES_A_DRAW * draws:
        failed = np.flatnonzero(~np.isfinite(values))
        if not len(failed):
            return Draws(target.whitening.positions(white[None]), {"lp": values[None]})
        white[failed] = random.normal(size=(len(failed), target.size))
        values[failed] = target(ONLY, white[None, failed]).value[0]
        tries += len(failed)
    raise NumericalError("The model fails at nearly every draw of the Laplace approximation. Use method 'nuts'.")
