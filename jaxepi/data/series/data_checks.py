"""Signs that counts are not what a model takes them for."""

import numpy as np
import pandas as pd

from jaxepi.core.findings import Finding
from jaxepi.data.series.counts import Counts
from jaxepi.data.series.periods import places

_LARGE = 20
_SPIKE = 5
_NEIGHBOURS = 7


def data_checks(counts: Counts, grave: bool = False) -> list[Finding]:
    """Notes on counts that may not be of the days that they are given for.

    Those that are ``grave`` could overturn a fit: spikes, and what breaks the weekly pattern in the last three weeks.
    """
    zeros = false_zeros(counts)
    sums = _lumps(counts)
    after_zeros = sums & np.roll(zeros, 1, axis=0)
    # Zeros that the next report makes up for are told of once, with it.
    told = pd.DataFrame(np.where(zeros, np.nan, after_zeros)).bfill().fillna(0).to_numpy(bool)
    several = "is about as large as several days together, after days with"
    covered = "If it covers those days, as a weekly report does, give"
    signs = (
        (
            zeros & ~told,
            "false-zeros",
            "The count is 0 on {}, amid large ones.",
            "If nothing was reported then, give --zeros missing; or if the next report includes those days, "
            "--zeros next.",
        ),
        (after_zeros, "lumped-days", f"The count on {{}} {several} 0.", f"{covered} --zeros next."),
        (sums & ~after_zeros, "lumped-days", f"The count on {{}} {several} none.", f"{covered} --gaps next."),
    )
    return [
        Finding(code, message.format(places(counts, mask, latest=True)), remedy)
        for mask, code, message, remedy in signs
        if (_new_of_late(counts, mask) if grave else mask.any())
    ] + spikes(counts, sums)


def _new_of_late(counts: Counts, mask: np.ndarray) -> bool:
    recent = counts.last_days > counts.last_days[-1] - 21
    usual = pd.DataFrame(mask).groupby(counts.last_days % 7).transform("mean").to_numpy() > 0.7
    return bool(np.any((mask & ~usual)[recent]))


def false_zeros(counts: Counts) -> np.ndarray:
    """Zeros that chance could hardly give: 20 or more were to be expected, both before and after.

    Counts with a history of reports have none, since their last zeros are explained.
    """
    before = _usual_rates(counts.values / counts.spans)
    after = _usual_rates((counts.values / counts.spans)[::-1])[::-1]
    expected = np.where(np.isnan(before), 0, np.fmin(before, after)) * counts.spans
    return (counts.values == 0) & (expected >= _LARGE) & (counts.history is None)


def _usual_rates(rates: np.ndarray) -> np.ndarray:
    """The median of the last five rates above 0 before each row."""
    columns = (pd.Series(column).where(column > 0) for column in rates.T)
    usual = []
    for column in columns:
        positive = column.dropna()
        # In a steep fall, the last rate says more than the median.
        typical = np.minimum(positive.rolling(5, min_periods=1).median(), 3 * positive)
        usual.append(typical.reindex(column.index).ffill().shift())
    return np.stack(usual, axis=1)


def _lumps(counts: Counts) -> np.ndarray:
    """Counts after two or more rows with nothing, that are nearer to the sum of all those days than to one day's."""
    empty = false_zeros(counts) | np.isnan(counts.values)
    rows = np.arange(len(empty))[:, None]
    skipped = rows - np.maximum.accumulate(np.where(empty, -1, rows))
    covered = 1 + np.vstack([0 * skipped[:1], skipped[:-1]])
    rates = np.where(counts.spans > counts.spans.min(), np.nan, counts.values / counts.spans)
    usual = _usual_rates(np.where(covered == 1, rates, np.nan))
    # After a longer gap, growth explains as much.
    return (covered > 2) & (covered <= 14) & (counts.values >= _LARGE) & (rates > usual * covered**0.7)


def running_totals(counts: Counts) -> list[Finding]:
    """A note if the counts look like running totals."""
    suspect, remedy = all(map(_never_falls, counts.values.T)), "If they are running totals, give --cumulative."
    return [Finding("running-totals", "These counts never fall.", remedy)] if suspect else []


def spikes(counts: Counts, explained: np.ndarray) -> list[Finding]:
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
        & ~explained
    )
    if not found.any():
        return []
    message = f"The count on {places(counts, found)} is over {_SPIKE} times those around it."
    return [Finding("spike", message, "If it is a backlog or a change of definition, leave it out with --exclude.")]


def _never_falls(values: np.ndarray) -> bool:
    changes = np.diff(values[~np.isnan(values)])
    # A long run of totals has a few downward revisions.
    return bool(len(changes) >= 4 and np.sum(changes > 0) >= 3 and np.sum(changes < 0) <= np.sum(changes > 0) // 30)
