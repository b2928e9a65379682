"""Arrays of draws, with named dimensions and dates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr


def draws_dataset(values: Mapping[str, np.ndarray], chains: int, bound: Any) -> xr.Dataset:
    """Flat draws as (chain, draw, ...) variables, labelled by the ``dims`` and ``coords`` of ``bound``."""
    variables = {}
    for name, draws in values.items():
        dims = bound.dims.get(name) or tuple(f"{name}_{axis}" for axis in range(draws.ndim - 1))
        variables[name] = (("chain", "draw", *dims), draws.reshape(chains, -1, *draws.shape[1:]))
    dataset = xr.Dataset(variables)
    return numbered_draws(
        dataset.assign_coords({dim: labels for dim, labels in bound.coords.items() if dim in dataset.dims})
    )


def by_date(array: np.ndarray, dates: np.ndarray, groups: tuple[str, ...] | None, **middle: Any) -> xr.DataArray:
    """Label an array of (draw, date, any ``middle`` axes, group). Without groups its last axis is dropped."""
    coords = {"draw": np.arange(len(array)), "date": dates} | {dim: list(labels) for dim, labels in middle.items()}
    if groups:
        return xr.DataArray(array, coords=coords | {"group": list(groups)}, dims=[*coords, "group"])
    return xr.DataArray(array[..., 0], coords=coords, dims=list(coords))


def numbered_draws(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with its chains and draws counted from 0."""
    return dataset.assign_coords(
        {dim: np.arange(dataset.sizes[dim]) for dim in ("chain", "draw") if dim in dataset.dims}
    )
