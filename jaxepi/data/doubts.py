"""Signs that counts are not what a model takes them for."""

import numpy as np
import pandas as pd

from jaxepi.data.counts import Counts
from jaxepi.data.periods import places

_SPIKE = 5
_NEIGHBOURS = 7


def running_totals(counts: Counts) -> list[str]:
    """A note if the counts look like running totals."""
    suspect = all(map(_never_falls, counts.values.T))
    return ["These counts never fall. If they are running totals, give --cumulative."] if suspect else []


def spikes(counts: Counts) -> list[str]:
    """A note if any count of 50 or more is five times as large, for its period, as all within seven rows.

    From one week to the next real growth can be as fast, so longer periods need ten times.
    """
    daily = pd.DataFrame(counts.values / counts.spans)
    before, after = (rows.shift().rolling(_NEIGHBOURS, min_periods=1).max() for rows in (daily, daily[::-1]))
    around = np.fmax(before.to_numpy(), after.to_numpy()[::-1])
    found = (
        (counts.values >= 50)
        & (daily.to_numpy() > np.where(counts.spans < 7, _SPIKE, 2 * _SPIKE) * around)
        & (len(daily) > _NEIGHBOURS)
    )
    if not found.any():
        return []
    return [
        f"The count on {places(counts, found)} is over {_SPIKE} times those around it. If it is a backlog or a change "
        "of definition, leave it out with --exclude."
    ]


def _never_falls(values: np.ndarray) -> bool:
    changes = np.diff(values[~np.isnan(values)])
    # A long run of totals has a few downward revisions.
    return bool(len(changes) >= 4 and np.sum(changes > 0) >= 3 and np.sum(changes < 0) <= np.sum(changes > 0) // 30)
