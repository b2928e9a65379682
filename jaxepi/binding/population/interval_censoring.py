"""Reports that are known only to lie within limits."""

from dataclasses import replace

import numpy as np

from jaxepi.binding.observations.base import Observation, noise_of
from jaxepi.core.findings import announce
from jaxepi.data.series.counts import Counts
from jaxepi.data.series.periods import places
from jaxepi.models.population.periods import Periods

_WIDEST = 1000
_ROUNDING = 1e-9


def with_detection_limit(counts: Counts, observation: Observation, name: str) -> Counts:
    """The counts with limits for all that lie below the observation's. A log-normal value of 0 lies below any."""
    limit, measured = observation.detection_limit, noise_of(observation).positive
    limits = np.full((2, *counts.values.shape), np.nan) if counts.limits is None else counts.limits.copy()
    if measured and limit is None and (unbounded := (counts.values == 0) | np.isinf(limits[1])).any():
        limit = np.min(np.fmin(counts.values, limits[1]), where=np.fmin(counts.values, limits[1]) > 0, initial=np.inf)
        note = (
            f"{name} is 0 or undetected on {places(counts, unbounded)}. With no detection_limit given, that is taken "
            f"as below {limit:g}."
        )
        announce([note], stacklevel=5)
        counts = replace(counts, notes=(*counts.notes, note))
    if limit is None:
        return counts
    below = (counts.values < limit) & measured
    limits[0] = np.where(below, 0, limits[0])
    most = limit if measured or observation.per else np.ceil(limit) - 1
    limits[1] = np.where(below | (np.isinf(limits[1]) & (limits[0] <= most)), most, limits[1])
    return replace(counts, values=np.where(below, np.nan, counts.values), limits=limits)


def with_limits(periods: Periods, counts: Counts, unit: np.ndarray | float, whole: bool) -> Periods:
    """The periods with the limits of their withheld reports, in people. Those that are too wide stay missing."""
    if counts.limits is None:
        return periods
    least, most = counts.limits / unit
    least, most = (np.ceil(least - _ROUNDING), np.floor(most + _ROUNDING)) if whole else (least, most)
    usable = (most >= least) & (most - least < (_WIDEST if whole else np.inf))
    if not usable.any():
        return periods
    limits = np.where(usable[..., None], np.stack([least, most], axis=-1), -1.0)
    return replace(periods, limits=limits, widest=int(np.max((most - least)[usable])) + 1 if whole else 0)
