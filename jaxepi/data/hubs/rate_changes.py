"""FluSight's categories of change from the week before the reference date, as they stood in 2025-26."""

import numpy as np
from jaxtyping import Float, Int

CATEGORIES = ("large_decrease", "decrease", "stable", "increase", "large_increase")
LAST_HORIZON = 3

_STABLE_BELOW = np.array([0.3, 0.5, 0.7, 1.0])
_LARGE_FROM = np.array([1.7, 3.0, 4.0, 5.0])
"""Per 100,000, by horizon."""
_FEWEST = 10


def category_of(
    change: Float[np.ndarray, "*#task"], population: Float[np.ndarray, "*#task"], horizon: Int[np.ndarray, "*#task"]
) -> Int[np.ndarray, "*task"]:
    """The position among ``CATEGORIES`` of a change in a count."""
    rate = np.round(1e5 * np.abs(change) / population, 9)
    size = (np.abs(change) >= _FEWEST) * ((rate >= _STABLE_BELOW[horizon]) * 1 + (rate >= _LARGE_FROM[horizon]))
    return 2 + np.sign(change).astype(int) * size


def change_target(target: str) -> str:
    """The name of the categories that go with a target of counts."""
    return f"{target.replace(' inc ', ' ')} rate change"
