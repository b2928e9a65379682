"""Proper scores of forecasts, where lower is better, and the flat forecast that any model should beat."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

INTERVALS = {"coverage_50": 0.25, "coverage_95": 0.025}

_FLAT_PATHS = 2000
_WORST_LOG_SCORE = 10.0


def quantile_scores(levels: np.ndarray, quantiles: np.ndarray, observed: np.ndarray) -> dict[str, Any]:
    """The scores of (forecast, level) quantiles at rising levels. Intervals include their ends."""

    def at(wanted: Any) -> np.ndarray:
        return quantiles @ np.array([np.interp(wanted, levels, unit) for unit in np.eye(len(levels))])

    def pinball(levels: np.ndarray, quantiles: np.ndarray, truth: np.ndarray) -> np.ndarray:
        return 2 * np.mean(((truth[:, None] < quantiles) - levels) * (quantiles - truth[:, None]), axis=1)

    median = at(0.5)
    fine = (np.arange(200) + 0.5) / 200
    # The score that the forecast would get if the truth were its median is the part due to its width alone.
    wis = pinball(levels, quantiles, observed)
    dispersion = pinball(levels, quantiles, median)
    scores = {
        "wis": wis,
        "dispersion": dispersion,
        "overprediction": (wis - dispersion) * (observed < median),
        "underprediction": (wis - dispersion) * (observed > median),
        "crps": pinball(fine, at(fine), observed),
    }
    for name, tail in INTERVALS.items():
        given = np.isclose(levels, tail).any() and np.isclose(levels, 1 - tail).any()
        scores[name] = np.where(given, (at(tail) <= observed) & (observed <= at(1 - tail)), np.nan)
    return scores


def sample_scores(paths: Float[np.ndarray, "path horizon"], observed: Float[np.ndarray, " horizon"]) -> dict[str, Any]:
    """Each horizon's CRPS and the paths' energy score, ``E|X - y| - E|X - X'| / 2`` (Gneiting and Raftery 2007)."""

    def energy(points: np.ndarray, truth: np.ndarray) -> float:
        apart = scipy.spatial.distance.pdist(points)
        return np.linalg.norm(points - truth, axis=1).mean() - (apart.mean() / 2 if len(apart) else 0)

    each = [energy(paths[:, [at]], observed[[at]]) for at in range(len(observed))]
    return {"sample_crps": np.array(each), "energy_score": energy(paths, observed)}


def category_scores(chances: Float[np.ndarray, "task category"], observed: Int[np.ndarray, " task"]) -> dict[str, Any]:
    """The ranked probability score of ordered categories, and minus the log of the outcome's chance, up to 10."""
    reached = np.arange(chances.shape[1]) >= observed[:, None]
    chance = np.maximum(chances[np.arange(len(chances)), observed], np.exp(-_WORST_LOG_SCORE))
    return {"rps": np.sum((np.cumsum(chances, axis=1) - reached) ** 2, axis=1), "log_score": -np.log(chance)}


def flat_quantiles(
    past: Float[np.ndarray, " period"], steps: int, levels: np.ndarray
) -> Float[np.ndarray, "step level"]:
    """The last count, plus sums of past changes taken with either sign, as the hubs' baselines are. NaN is missing."""
    seen = np.flatnonzero(~np.isnan(past))
    changes = np.diff(past)
    changes = changes[~np.isnan(changes)]
    if not len(changes):
        return np.full((steps, len(levels)), np.nan)
    sums = np.random.default_rng(0).choice(
        np.append(changes, -changes), (steps + len(past) - 1 - seen[-1], _FLAT_PATHS)
    )
    sums = sums.cumsum(axis=0)[-steps:]
    return np.maximum(past[seen[-1]] + np.quantile(np.hstack([sums, -sums]), levels, axis=1).T, 0)
