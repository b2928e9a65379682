"""Whether the last counts fall away from the run of the others, as counts do that are not yet all reported.

The log counts have a trend that may bend, a weekday effect and noise, of unknown sizes. The evidence for that alone is
set against the evidence for that times a share that falls towards the last date.
"""

from itertools import product

import numpy as np
import scipy

from jaxepi.core.findings import Finding
from jaxepi.data.series.counts import Counts
from jaxepi.data.series.data_checks import false_zeros
from jaxepi.data.text.dates import span_text

_LEAST_LOG_ODDS = 1.0
_MORE_WITHOUT_A_FALL = 2.0
"""An outbreak that levels off also falls short of its trend, so that alone needs far more evidence."""

_MOST_LAST_SHARE = 0.7
_ROWS = 42
_FEWEST_ROWS = 6

_MEAN_DELAYS = (0.7, 1, 1.5, 2, 3, 4.5, 7, 10)
_DELAY_SHAPES = (1, 3, 8)
_NOISES = (0.02, 0.04, 0.08, 0.15, 0.25, 0.4, 0.7, 1.2)
_BENDS = (0.004, 0.01, 0.025, 0.06)
"""Standard deviations of a day's change in the daily growth rate."""

_REMEDY = (
    "Give --report-column to learn the delays, or the shares that are in with --set completeness=[0.9,0.6,0.2], or "
    "leave those dates out with --end. If the fall is real, give --set completeness=1."
)


def right_truncation(counts: Counts) -> list[Finding]:
    """A warning if the last counts of all series together, or plainly those of one, look incomplete."""
    values = np.where(false_zeros(counts), np.nan, counts.values)
    reporting = ~np.isnan(values[-_ROWS:]).all(axis=0)
    total = (values / counts.spans)[:, reporting].sum(axis=1) * counts.spans.min(axis=1)
    candidates = [("", total, counts.spans.min(axis=1), _LEAST_LOG_ODDS)]
    # Among many groups, some fall by chance.
    odds = _LEAST_LOG_ODDS + 5 + np.log(values.shape[1])
    candidates += [
        (f" in {name}", values[:, at], counts.spans[:, at], odds) for at, name in enumerate(counts.groups or ())
    ]
    for where, series, spans, least in candidates:
        rows = np.flatnonzero(~np.isnan(series))[-_ROWS:]
        log_odds, shares = _evidence(counts, rows, series[rows], spans[rows])
        if log_odds > least + (0 if _has_fallen(series[rows], counts.last_days[rows]) else _MORE_WITHOUT_A_FALL):
            message = (
                f"The last counts{where} may be incomplete: from {span_text(counts.dates[rows][shares < 0.9])} they "
                f"fall away as late reports do, to about {max(shares[-1], 0.01):.0%} of their trend. If so, R now and "
                "the forecast are far too low."
            )
            return [Finding("late-reports", message, _REMEDY)]
    return []


def _has_fallen(values: np.ndarray, days: np.ndarray) -> bool:
    """Whether the last count is below one of the week before it, by more than twice the noise of counting."""
    if len(values) < 2:
        return False
    highest = values[:-1][days[:-1] >= min(days[-1] - 7, days[-2])].max()
    return bool(highest - values[-1] > 2 * np.sqrt(highest + values[-1]))


def _evidence(counts: Counts, rows: np.ndarray, values: np.ndarray, spans: np.ndarray) -> tuple[float, np.ndarray]:
    """The log of the odds on late reports, and the likeliest shares."""
    if len(rows) < _FEWEST_ROWS or values.sum() < 20:
        return -np.inf, np.ones(len(rows))
    ages = (counts.last_days[-1] if counts.as_of is None else counts.as_of) - counts.last_days[rows]
    within = ages[:, None] + spans[:, None] * (np.arange(7) + 0.5) / 7 + 0.5
    curves = [
        scipy.special.gammainc(k, within * k / mean).mean(axis=1) for mean, k in product(_MEAN_DELAYS, _DELAY_SHAPES)
    ]
    shares = np.array([np.ones(len(rows)), *(curve for curve in curves if curve[-1] < _MOST_LAST_SHARE)])
    if len(shares) == 1:
        return -np.inf, shares[0]
    # A count of 0 cannot tell a small share from a smaller one.
    logs = np.log((values + 0.5) / spans) - np.log(np.maximum(shares, 0.5 / (np.quantile(values, 0.75) + 0.5)))
    logs -= logs[0].mean()
    times = (ages[0] - ages) * 1.0
    first = np.minimum.outer(times, times)
    apart = np.abs(np.subtract.outer(times, times))
    steady = 100 + 0.1 * np.outer(times, times) + np.diag(1 / (values + 0.5))
    noise, bend, weekly = np.array([*product(_NOISES, _BENDS, (0.03, 0.4))]).T[..., None, None]
    covariances = steady + bend**2 * first**2 * (first / 3 + apart / 2) + weekly**2 * (apart % 7 == 0)
    roots = np.linalg.cholesky(covariances + noise**2 * np.eye(len(rows)))
    residuals = np.linalg.solve(roots, logs.T[None])
    fits = -np.sum(residuals**2, axis=1) / 2 - np.log(np.diagonal(roots, 0, 1, 2)).sum(axis=1, keepdims=True)
    evidence = scipy.special.logsumexp(fits, axis=0)
    return scipy.special.logsumexp(evidence[1:], b=1 / len(evidence[1:])) - evidence[0], shares[
        1 + evidence[1:].argmax()
    ]
