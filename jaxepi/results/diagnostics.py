"""R-hat and effective sample sizes (Vehtari et al. 2021), for many quantities at once.

They equal ArviZ's, which takes one quantity at a time, and whose import is a sixth of a run with stored programs.
"""

import numpy as np
import scipy.special
from jaxtyping import Float

Chains = Float[np.ndarray, "quantity chain draw"]
ByQuantity = Float[np.ndarray, " quantity"]

_FEWEST_DRAWS = 4
_TAILS = [0.05, 0.95]
_CONSTANT = 1e-12
_BLOM = 3 / 8


@np.errstate(all="ignore")
def ess_and_r_hat(draws: Chains) -> tuple[ByQuantity, ByQuantity, ByQuantity]:
    """Bulk effective sample size, rank-normalised split R-hat and tail effective sample size.

    They are NaN for a constant, and R-hat is for a single chain.
    """
    unknown = np.full(len(draws), np.nan)
    if draws.shape[2] < _FEWEST_DRAWS:
        return unknown, unknown, unknown
    half = draws.shape[2] // 2
    halves = np.hstack([draws[..., :half], draws[..., -half:]])
    scores = _normal_scores(halves)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    r_hat = np.fmax(_r_hat(scores), _r_hat(_normal_scores(folded))) if draws.shape[1] > 1 else unknown
    ends = np.quantile(draws, _TAILS, axis=(1, 2), keepdims=True)
    tail = np.minimum(*(_effective_size((halves <= end).astype(float)) for end in ends))
    varies = np.ptp(draws, axis=(1, 2)) > _CONSTANT * np.abs(draws).max(axis=(1, 2))
    bulk, r_hat, tail = (np.where(varies, figure, np.nan) for figure in (_effective_size(scores), r_hat, tail))
    return bulk, r_hat, tail


def _normal_scores(draws: Chains) -> Chains:
    """The normal quantile of each draw's rank. Ties share their mean rank."""
    pooled = draws.reshape(len(draws), -1)
    order, count = np.argsort(pooled, axis=1), pooled.shape[1]
    steps_up = np.diff(np.take_along_axis(pooled, order, 1), axis=1, prepend=-np.inf, append=np.inf) > 0
    places = np.arange(count)
    first = np.maximum.accumulate(np.where(steps_up[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(steps_up[:, 1:], places, count - 1)[:, ::-1], axis=1)[:, ::-1]
    ranks = 1 + np.arange(2 * count - 1) / 2
    scores = np.empty(pooled.shape)
    np.put_along_axis(scores, order, scipy.special.ndtri((ranks - _BLOM) / (count + 1 - 2 * _BLOM))[first + last], 1)
    return scores.reshape(draws.shape)


def _r_hat(draws: Chains) -> ByQuantity:
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


def _effective_size(draws: Chains) -> ByQuantity:
    """Autocorrelations are summed in pairs while those stay positive, and are kept from rising (Geyer 1992)."""
    _, chains, length = draws.shape
    means = draws.mean(axis=2, keepdims=True)
    padded = 1 << (2 * length - 1).bit_length()
    power = np.mean(np.abs(np.fft.rfft(draws - means, padded)) ** 2, axis=1)
    covariance = np.fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1
    most = max((length - 3) // 2, 0)
    even = correlation[:, : 2 * most + 1 : 2]
    pairs = even + correlation[:, 1 : 2 * most + 2 : 2]
    counted = np.logical_and.accumulate(pairs[:, :most] > 0, axis=1)
    total = np.sum(np.minimum.accumulate(pairs[:, :most], axis=1), axis=1, where=counted)
    # The first lag that is left out counts by half, which steadies the estimate for antithetic chains.
    beyond = np.arange(len(draws)), counted.sum(axis=1)
    extra = np.where((even[beyond] > 0) | (pairs[beyond] >= 0), even[beyond], 0)
    time = np.maximum(2 * total - 1 + extra, 1 / np.log10(chains * length))
    return chains * length / np.where(np.ptp(draws, axis=(1, 2)) > 0, time, 1)
