"""What populations and people share once they are laid out: the way from arrays back to names and dates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxepi.binding.timeline import Timeline
from jaxepi.inference.parallel import map_batches
from jaxepi.models.density import LogDensity, Values, constrain_draws, log_prior_terms


@dataclass(frozen=True, kw_only=True)
class Bound:
    """A model's unknowns as a pytree, with the labels for its arrays.

    Attributes:
        joint: Its ``sample_setting`` samples every unknown.
        members: The name and the labels of the last axis, ``"group"`` or ``"person"``. With no labels it is dropped.
        dims: The dimensions of each variable that users see.
        coords: The labels of those dimensions.
    """

    joint: Any
    timeline: Timeline
    members: tuple[str, Any]
    dims: dict[str, tuple[str, ...]]
    coords: dict[str, Any]

    @staticmethod
    def derived(setting: Any) -> Values:
        """What stands in the posterior beside the parameters."""
        return {}

    @property
    def reported(self) -> list[str]:
        """The names that users may see, in order."""
        return list(dict.fromkeys(["R0", "R0_implied", *self.dims]))

    def by_date(self, array: Any, days: Any = None, *, total: bool = False, **middle: Any) -> xr.DataArray:
        """Label an array of ([draw,] day, any ``middle`` axes, member). ``total`` has one column for all members."""
        array, (member, labels) = np.asarray(array), self.members
        drawn = {"draw": np.arange(len(array))} if array.ndim > 2 + len(middle) else {}
        dates = self.timeline.labels(np.arange(array.shape[len(drawn)]) if days is None else days)
        coords = drawn | {"date": dates} | {dim: list(names) for dim, names in middle.items()}
        if total or labels is None:
            return xr.DataArray(array[..., 0], coords, list(coords))
        return xr.DataArray(array, coords | {member: labels}, [*coords, member])

    def by_draw(self, values: Mapping[str, np.ndarray], chains: int) -> xr.Dataset:
        """Flat draws as (chain, draw, ...) variables."""
        variables = {}
        for name, draws in values.items():
            # Only its draws show whether a formula or a walk has groups.
            dims = self.dims.get(name, ())[: draws.ndim - 1] or tuple(f"{name}_{i}" for i in range(draws.ndim - 1))
            variables[name] = (("chain", "draw", *dims), draws.reshape(chains, -1, *draws.shape[1:]))
        dataset = xr.Dataset(variables)
        return numbered_draws(dataset.assign_coords({dim: x for dim, x in self.coords.items() if dim in dataset.dims}))

    def values_at(self, density: LogDensity, positions: np.ndarray) -> Values:
        """Every site, and what is derived from them, at positions with any leading axes."""
        if not density.size:
            return {}
        return map_batches(partial(constrain_draws, density, self.derived), positions.reshape(-1, density.size))

    def parameters(self, density: LogDensity, values: Values, chains: int) -> xr.Dataset:
        """Those of the values that users see."""
        hidden = {site.name for site in density.sites if not site.reported}
        names = [name for name in self.reported if name in values and name not in hidden]
        return self.by_draw({name: values[name] for name in names if np.isfinite(values[name]).all()}, chains)

    def posterior(self, density: LogDensity, positions: np.ndarray) -> xr.Dataset:
        """``parameters`` at (chain, draw) positions."""
        return self.parameters(density, self.values_at(density, positions), len(positions))

    def log_prior(self, values: Values, chains: int) -> xr.Dataset:
        """ArviZ's group of that name: for each draw, the log prior density of each unknown."""
        with jax.enable_x64():
            terms = map_batches(partial(log_prior_terms, self.joint), values)
        return statistics({name: term.reshape(chains, -1) for name, term in terms.items()})


def statistics(values: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Scalars by (chain, draw)."""
    return numbered_draws(xr.Dataset({name: (("chain", "draw"), draws) for name, draws in values.items()}))


def numbered_draws(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with its chains and draws counted from 0."""
    counted = [dim for dim in ("chain", "draw") if dim in dataset.dims]
    return dataset.assign_coords({dim: np.arange(dataset.sizes[dim]) for dim in counted})


def scalar_draws(draws: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar's label, such as ``beta[2020-09-01]``, and its (chain, draw) values."""
    for name, variable in draws.data_vars.items():
        axes = [_label_texts(variable[dim].values) for dim in variable.dims[2:]]
        values = variable.values
        for index in np.ndindex(variable.shape[2:]):
            position = ", ".join(axis[at] for axis, at in zip(axes, index, strict=True))
            yield f"{name}[{position}]" if index else str(name), values[(slice(None), slice(None), *index)]


def _label_texts(labels: np.ndarray) -> list[str]:
    return [str(label) for label in (labels.astype("datetime64[D]") if labels.dtype.kind == "M" else labels)]
