"""The trend of some counts, by no model of the disease."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_SURE = 4.0
"""Standard errors."""

_CLEAR_CHANGE = 1.5
_FEWEST_COUNTS = 3


class Trend(NamedTuple):
    """The factor by which counts change from the first day to the last, as its logarithm and standard error."""

    log_change: float
    error: float

    @property
    def direction(self) -> int:
        """1 for a clear rise, -1 for a clear fall, and else 0."""
        clear = abs(self.log_change) > max(np.log(_CLEAR_CHANGE), _SURE * self.error)
        return int(np.sign(self.log_change)) if clear else 0

    def __str__(self) -> str:
        factor = np.exp(self.log_change)
        return f"rose {factor:.2g}-fold" if factor > 1 else f"fell to {factor:.0%}"


def trend_of(days: Float[np.ndarray, " row"], counts: Float[np.ndarray, " row"]) -> Trend:
    """By least squares on logarithms, with at least Poisson noise. Missing counts are left out."""
    days = days[np.isfinite(counts)]
    counts = counts[np.isfinite(counts)].clip(0) + 0.5
    if len(days) < _FEWEST_COUNTS:
        return Trend(0.0, np.inf)
    share = (days - days.mean()) / np.ptp(days)
    slope, level = np.polyfit(share, np.log(counts), 1)
    scatter = np.sum((np.log(counts) - level - slope * share) ** 2) / (len(days) - 2)
    variance = max(scatter, float(np.mean(1 / counts)))
    return Trend(float(slope), float(np.sqrt(variance / np.sum(share**2))))
