"""ArviZ's groups from draws of a model's unknowns."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxepi.binding.bound import numbered_draws, statistics
from jaxepi.binding.population.engines import batches
from jaxepi.binding.population.engines.base import Engine
from jaxepi.binding.population.engines.forward import Request
from jaxepi.binding.population.layout import BoundPopulation
from jaxepi.binding.population.streams import draw_reports, takes_fractions
from jaxepi.core.keys import Purpose, key_from
from jaxepi.data.series.counts import Counts
from jaxepi.inference.lanes import rows_of
from jaxepi.models.density import LogDensity, Values, as_positions
from jaxepi.models.population.predictive import Prediction, StreamPrediction
from jaxepi.models.population.streams import Stream
from jaxepi.models.site_values import Source, prior_numbers

_CELLS_AT_ONCE = 5_000_000


def sampled_values(values: Values, density: LogDensity) -> Values:
    """The sites that were sampled, not derived."""
    return {site.name: np.array(values[site.name]) for site in density.sites}


class Prior(NamedTuple):
    """Draws of a prior: positions from which to look for the mode, and ArviZ's groups."""

    positions: np.ndarray
    groups: dict[str, xr.Dataset]


def priors_of(engine: Engine, series: Sequence[tuple[BoundPopulation, LogDensity]], seed: int) -> list[Prior]:
    """For each model and its density."""
    requests = [Request(bound.joint, prior_numbers(density, seed), bound.joint.days) for bound, density in series]
    drawn = batches.values_at(engine, requests, Source.PRIOR)
    keyed = [
        request._replace(values=batches.with_forecast_keys(engine, sampled_values(own.values, density), seed))
        for request, own, (_, density) in zip(requests, drawn, series, strict=True)
    ]
    predictions = batches.project(engine, keyed, from_the_start=True)
    return [
        Prior(as_positions(density, own.unconstrained), _prior_groups(bound, density, own.values, prediction, seed))
        for (bound, density), own, prediction in zip(series, drawn, predictions, strict=True)
    ]


def _prior_groups(
    bound: BoundPopulation, density: LogDensity, values: Values, prediction: Prediction, seed: int
) -> dict[str, xr.Dataset]:
    """Without the draws that the model rules out, such as more infected than people."""
    values, prediction = rows_of((values, prediction), prediction.ok)
    if not len(prediction.ok):
        return {}
    return {
        "prior": bound.parameters(density, values, 1),
        "prior_predictive": predictive_counts(bound, prediction, 1, key_from(seed, Purpose.PRIOR_PREDICTIVE)),
    }


def data_groups(
    bound: BoundPopulation, prediction: Prediction, stats: Mapping[str, np.ndarray], seed: int
) -> dict[str, xr.Dataset]:
    """The sampler's statistics, the counts, and what the posterior makes of them."""
    chains = len(stats["lp"])
    log_likelihood = {name: stream.log_likelihood for name, stream in zip(bound.data, prediction.streams, strict=True)}
    return {
        "sample_stats": statistics(stats),
        "log_likelihood": reports_dataset(log_likelihood, chains, bound),
        "posterior_predictive": predictive_counts(
            bound, prediction, chains, key_from(seed, Purpose.POSTERIOR_PREDICTIVE)
        ),
        "observed_data": reports_dataset({name: c.values for name, c in bound.data.items()}, None, bound).map(
            lambda reports: reports if takes_fractions(bound.model, str(reports.name)) else reports.astype(np.int64)
        ),
    }


def predictive_counts(bound: BoundPopulation, prediction: Prediction, chains: int, key: np.ndarray) -> xr.Dataset:
    """Counts drawn around a prediction."""
    random = np.random.default_rng(key)
    streams = zip(bound.joint.streams, prediction.streams, strict=True)
    drawn = {own.name: _draw_in_pieces(random, own, predicted) for own, predicted in streams}
    return reports_dataset(drawn, chains, bound)


def _draw_in_pieces(random: np.random.Generator, stream: Stream, predicted: StreamPrediction) -> np.ndarray:
    """Drawing needs several arrays as large as its input, which for hundreds of groups would be gigabytes."""
    parts = predicted.expected, predicted.noise
    draws, rows, series = predicted.expected.mean.shape
    size = 1 + _CELLS_AT_ONCE // max(rows * series, 1)
    pieces = (itemgetter(slice(start, start + size)) for start in range(0, max(draws, 1), size))
    return np.concatenate([draw_reports(random, stream, *jax.tree.map(piece, parts)) for piece in pieces])


def reports_dataset(values: Mapping[str, Any], chains: int | None, bound: BoundPopulation) -> xr.Dataset:
    """Values for each stream's rows, with or without a leading axis of draws.

    Rows with no report are dropped, since LOO and predictive checks must not count them. If groups miss
    different dates, the reports lie along one dimension, with their dates and groups as coordinates.
    """
    shared = all(_same_reports(counts, next(iter(bound.data.values()))) for counts in bound.data.values())
    variables = {}
    for name, array in values.items():
        counts, prefix = bound.data[name], "" if shared else f"{name}_"
        seen = ~np.isnan(counts.values)
        dates = bound.timeline.labels(counts.last_days - bound.timeline.origin)
        rows = seen.any(axis=1)
        coords = dict[str, Any]()
        if seen[rows].all():
            array, coords[f"{prefix}date"] = array[..., rows, :], dates[rows]
            array, coords = (
                (array, coords | {"group": list(counts.groups)}) if counts.groups else (array[..., 0], coords)
            )
            dims = tuple(coords)
        else:
            (row, series) = np.nonzero(seen)
            dims = (f"{prefix}report",)
            array = array[..., seen]
            coords = {dims[0]: np.arange(len(row)), f"{dims[0]}_date": (dims, dates[row])}
            coords[f"{dims[0]}_group"] = (dims, np.array(counts.groups)[series])
        if chains is not None:
            array = array.reshape(chains, -1, *array.shape[1:])
            dims = ("chain", "draw", *dims)
        variables[name] = xr.DataArray(array, dims=dims, coords=coords)
    return numbered_draws(xr.Dataset(variables))


def _same_reports(one: Counts, other: Counts) -> bool:
    return np.array_equal(one.last_days, other.last_days) and np.array_equal(
        np.isnan(one.values), np.isnan(other.values)
    )
