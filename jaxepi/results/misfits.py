"""A posterior predictive check. A fit can converge and still not describe its data."""

from dataclasses import replace

import numpy as np
import xarray as xr

from jaxepi.binding.population.fitted import Fitted
from jaxepi.binding.population.nowcasts import delays_outlast
from jaxepi.binding.population.streams import unit_of
from jaxepi.core.descriptions import PopulationDescription
from jaxepi.core.errors import listing
from jaxepi.core.observations import Incidence, Measurement, PositiveTests, Prevalence, Survey
from jaxepi.data.counts import Counts
from jaxepi.data.doubts import running_totals, suspicions
from jaxepi.data.falling_away import falling_away

_LEAST_COVERAGE = 0.7
_MOST_AUTOCORRELATION = 0.7


def misfits_of(fitted: Fitted) -> list[str]:
    """Warnings of counts that look wrong, that the model does not describe, or that are too low for the engine."""
    observed = fitted.groups["observed_data"]
    sparse = listing(
        name
        for name, counts in observed.items()
        if fitted.engine.name == "ukf" and counts.dtype.kind == "i" and counts.mean() < 3
    )
    rough = f"The counts of {sparse} are too low for the UKF's normal noise; compare with the particle engine."
    found = suspect_counts(fitted.model, fitted.data) + find_misfits(observed, fitted.groups["posterior_predictive"])
    return found + [rough] * bool(sparse)


def coverage(observed: xr.DataArray, replicated: xr.DataArray) -> float:
    """The share of counts within their 90% predictive intervals."""
    low, high = np.quantile(replicated.values, [0.05, 0.95], axis=(0, 1))
    return float(np.mean((low <= observed.values) & (observed.values <= high)))


def find_misfits(observed: xr.Dataset, replicated: xr.Dataset) -> list[str]:
    """Plain warnings for streams whose counts miss their intervals, or stay on one side of the fit for long."""
    misfits = []
    for name, counts in observed.items():
        inside = coverage(counts, replicated[name])
        persistence = _persistence(counts, replicated[name])
        if counts.size >= 10 and inside < _LEAST_COVERAGE:
            misfits.append(
                f"The model does not describe {name} well: only {inside:.0%} of the counts are within its 90% "
                "intervals. Allow more noise, or let transmission vary over time."
            )
        elif counts.size >= 20 and persistence > _MOST_AUTOCORRELATION:
            misfits.append(
                f"The model does not describe {name} well: counts stay above or below it for long runs "
                "(autocorrelation "
                f"{persistence:.2f}), so its intervals are too narrow. Let transmission or reporting vary over time."
            )
    return misfits


def suspect_counts(model: PopulationDescription, data: dict[str, Counts]) -> list[str]:
    """Doubts about the counts that could overturn a fit. Under two weeks of rises may well be real growth."""
    found = []
    for name, counts in data.items():
        stream = model.observe.get(name)
        if stream is not None and isinstance(stream, Survey | Measurement):
            continue
        may_be_totals = len(counts.values) >= 14 and not _only_rises(model, name)
        doubts = [note for note in running_totals(counts) * may_be_totals if note in counts.notes] + suspicions(
            counts, grave=True
        )
        if stream is not None and stream.completeness is None:
            counted = isinstance(stream, Incidence | PositiveTests) and counts.log_shares is None
            unit = unit_of(model, name, counts)
            people = counts if unit is None else replace(counts, values=counts.values / unit)
            doubts = (falling_away(people) if counted else delays_outlast(counts)) + doubts
        found += [f"{name}: {doubt}" if len(data) > 1 else doubt for doubt in doubts]
    return found


def _only_rises(model: PopulationDescription, name: str) -> bool:
    """Whether a stream counts compartments that no one leaves, such as the dead."""
    stream, disease = model.observe.get(name), model.disease
    counted = disease.indices(stream.compartments) if isinstance(stream, Prevalence) else ()
    return bool(counted) and all(edge.target in counted for edge in disease.edges if edge.source in counted)


def _persistence(observed: xr.DataArray, replicated: xr.DataArray) -> float:
    """The lag-one autocorrelation, within each series, of the counts' ranks among their replicates."""
    draws, counts = replicated.values, observed.values
    ranks = np.mean(draws < counts, axis=(0, 1)) + np.mean(draws == counts, axis=(0, 1)) / 2 - 0.5
    stacked = observed.coords.get(f"{observed.dims[0]}_group")
    if stacked is not None:
        ranks = ranks[np.argsort(stacked.values, kind="stable")]
    # Ranks that are all near the middle, as in a long run of zeros, are no sign of misfit.
    return float(np.sum(ranks[1:] * ranks[:-1]) / max(np.sum(ranks**2), ranks.size / 12))
