"""A posterior mean from a likelihood that takes many points at once, and needs no gradient."""

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Float

_ROUNDS = 3
_WIDER = 1.15
_LEAST_EFFECTIVE = 1 / 8


def posterior_mean(
    log_likelihood: Callable[[Float[np.ndarray, "point unknown"]], Float[np.ndarray, " point"]],
    dimension: int,
    points: int,
) -> Float[np.ndarray, " unknown"]:
    """Under a standard normal prior, by adaptive importance sampling on Sobol points.

    Weights are tempered until an eighth of the points count, so each round moves only as far as it can see.
    """
    normal = scipy.special.ndtri(scipy.stats.qmc.Sobol(dimension, seed=0).random(points // 2))
    normal = np.concatenate([normal, -normal])
    mean = np.zeros(dimension)
    root = np.eye(dimension)
    for _ in range(_ROUNDS):
        tried = mean + normal @ root.T
        log_weights = (
            np.nan_to_num(log_likelihood(tried), nan=-1e9, neginf=-1e9) + np.sum(normal**2 - tried**2, axis=1) / 2
        )
        tempered = (scipy.special.softmax(power * log_weights) for power in [*0.85 ** np.arange(60), 0])
        weights = next(weights for weights in tempered if 1 / (weights @ weights) > _LEAST_EFFECTIVE * points)
        mean, root = weights @ tried, _WIDER * np.linalg.cholesky(np.cov(tried.T, aweights=weights))
    return mean
