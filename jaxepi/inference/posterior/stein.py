"""Whether draws can be of a density at all, by Stein's identities.

Under a density whose log has the gradient g, ``E[g] = 0`` and ``Cov(x, g) = -I``. R-hat cannot test that: chains of
another model, of other counts or of an approximation agree with one another just as well.
"""

import numpy as np
from jaxtyping import Float

_STANDARD_ERRORS = 5.0
_LEAST_DEPARTURE = 0.3
"""In standard deviations for a mean, in proportion for a variance, and as a correlation between two unknowns."""
_MOST_FOR_PAIRS = 500


def worst_departure(
    positions: Float[np.ndarray, "draw unknown"], gradients: Float[np.ndarray, "draw unknown"], effective_draws: float
) -> int | None:
    """The unknown at which the identities fail most, if that is both beyond chance and large."""
    spread = positions - positions.mean(axis=0)
    root_draws = np.sqrt(min(effective_draws, len(positions)))
    with np.errstate(invalid="ignore", divide="ignore"):
        shift = np.abs(gradients.mean(axis=0)) / gradients.std(axis=0)
        products = spread * gradients
        width = np.abs(products.mean(axis=0) + 1)
        departures = [_if_sure(shift, shift * root_draws), _if_sure(width, width * root_draws / products.std(axis=0))]
        if positions.shape[1] <= _MOST_FOR_PAIRS:
            covariance = np.abs(spread.T @ gradients) / len(spread) * (1 - np.eye(positions.shape[1]))
            errors = np.sqrt(spread.T**2 @ gradients**2 / len(spread)) / root_draws
            correlation = covariance / np.outer(spread.std(axis=0), gradients.std(axis=0))
            departures.append(_if_sure(correlation, covariance / errors).max(axis=1))
    worst = np.max(departures, axis=0)
    return int(np.argmax(worst)) if worst.any() else None


def _if_sure(size: np.ndarray, standard_errors: np.ndarray) -> np.ndarray:
    return np.where((size > _LEAST_DEPARTURE) & (standard_errors > _STANDARD_ERRORS), size, 0)
