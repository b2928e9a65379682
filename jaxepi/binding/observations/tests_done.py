"""Positive results beside the counts of tests done."""

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError
from jaxepi.data.series.counts import Counts, place_of


def beside_tests(name: str, positives: Counts, tests: Counts) -> tuple[np.ndarray, np.ndarray]:
    """Positives and tests in the rows of ``tests``, NaN where they cannot be compared."""
    rows = pd.Index(positives.last_days).get_indexer(tests.last_days)
    found = np.where((rows[:, None] >= 0) & (positives.spans[rows] == tests.spans), positives.values[rows], np.nan)
    done = tests.values
    if found.shape[1] != positives.values.shape[1] or found.shape != done.shape:
        found = found.sum(axis=1, keepdims=True) if positives.groups else found[:, :1]
        done = done.sum(axis=1, keepdims=True)
    excess = np.argwhere(found > done)
    if len(excess):
        row, series = excess[0]
        place = (
            place_of(tests, row, series)
            if done.shape == tests.values.shape
            else place_of(tests, row, 0).partition(" in ")[0]
        )
        raise InputError(
            f"{name} has {found[row, series]:,.0f} positives on {place}, but there were only {done[row, series]:,.0f} "
            "tests. Correct one of them, add the days up into weeks, or leave the date out with --exclude."
        )
    return found, done
