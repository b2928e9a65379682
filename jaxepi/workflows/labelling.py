"""Arrays of draws as ArviZ groups, with named dimensions and dates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxepi.data.counts import Counts
from jaxepi.workflows.binding import Bound


def draws_dataset(values: Mapping[str, np.ndarray], chains: int, bound: Any) -> xr.Dataset:
    """Flat draws as (chain, draw, ...) variables, labelled by the ``dims`` and ``coords`` of ``bound``."""
    variables = {}
    for name, draws in values.items():
        dims = bound.dims.get(name) or tuple(f"{name}_{axis}" for axis in range(draws.ndim - 1))
        variables[name] = (("chain", "draw", *dims), draws.reshape(chains, -1, *draws.shape[1:]))
    dataset = xr.Dataset(variables)
    return _numbered(
        dataset.assign_coords({dim: labels for dim, labels in bound.coords.items() if dim in dataset.dims})
    )


def reports_dataset(values: Mapping[str, Any], chains: int | None, bound: Bound) -> xr.Dataset:
    """Values for each stream's rows, with or without a leading axis of draws.

    Rows with no report are dropped, since LOO and predictive checks must not count them. If groups miss
    different dates, the reports lie along one dimension, with their dates and groups as coordinates.
    """
    shared = all(_same_reports(counts, next(iter(bound.data.values()))) for counts in bound.data.values())
    variables = {}
    for name, array in values.items():
        counts, prefix = bound.data[name], "" if shared else f"{name}_"
        seen = ~np.isnan(counts.values)
        dates = bound.timeline.labels(counts.days - bound.timeline.origin)
        rows, coords = seen.any(axis=1), dict[str, Any]()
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
    return _numbered(xr.Dataset(variables))


def by_date(array: np.ndarray, dates: np.ndarray, groups: tuple[str, ...] | None, **middle: Any) -> xr.DataArray:
    """Label an array of (draw, date, any ``middle`` axes, group). Without groups its last axis is dropped."""
    coords = {"draw": np.arange(len(array)), "date": dates} | {dim: list(labels) for dim, labels in middle.items()}
    if groups:
        return xr.DataArray(array, coords=coords | {"group": list(groups)}, dims=[*coords, "group"])
    return xr.DataArray(array[..., 0], coords=coords, dims=list(coords))


def _same_reports(one: Counts, other: Counts) -> bool:
    return np.array_equal(one.days, other.days) and np.array_equal(np.isnan(one.values), np.isnan(other.values))


def _numbered(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.assign_coords(
        {dim: np.arange(dataset.sizes[dim]) for dim in ("chain", "draw") if dim in dataset.dims}
    )
