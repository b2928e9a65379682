"""Arrays of people, and draws of their parameters, with names and dates."""

from functools import partial

import jax
import numpy as np
import xarray as xr

from jaxepi.data.contacts import Contacts
from jaxepi.inference.parallel import map_batches
from jaxepi.models.density import LogDensity
from jaxepi.workflows.labelling import draws_dataset
from jaxepi.workflows.people.binding import BoundPeople


def values_dataset(bound: BoundPeople, density: LogDensity, positions: np.ndarray) -> xr.Dataset:
    """The parameters that users see, at (chain, draw) positions."""
    if not density.size:
        return xr.Dataset()
    values = map_batches(partial(_constrain, density), positions.reshape(-1, density.size))
    return draws_dataset({name: values[name] for name in bound.dims if name in values}, len(positions), bound)


@jax.jit
def _constrain(density: LogDensity, positions: jax.Array) -> dict[str, jax.Array]:
    return jax.vmap(density.constrain)(positions)


def by_person(values: np.ndarray, contacts: Contacts, compartments: tuple[str, ...] | None = None) -> xr.DataArray:
    """Label an array of (day, person), or of (day, compartment, person)."""
    middle = {} if compartments is None else {"compartment": list(compartments)}
    coords = {"date": contacts.dates, **middle, "person": np.fromiter(contacts.people, object)}
    return xr.DataArray(values, coords, list(coords))
