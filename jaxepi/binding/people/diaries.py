"""A fit to diaries: what is needed to decode its states, and to carry its rates over to a population."""

from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxepi.binding.bound import numbered_draws
from jaxepi.binding.people import bridge
from jaxepi.binding.people.traced import Inferred
from jaxepi.binding.population.model import Model
from jaxepi.compilation.programs import program
from jaxepi.core import arguments
from jaxepi.inference.parallel import map_batches
from jaxepi.inference.people import baum_welch
from jaxepi.models.density import LogDensity, parameters_at


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedDiaries(Inferred):
    """Here ``prior`` is the whole density, with the exposures that Baum-Welch ended on."""

    def groups(self) -> dict[str, xr.Dataset]:
        positions, people = np.concatenate(self.draws.positions), self.bound.coords["person"]
        arguments.check_storage(len(positions) * len(people), "Take fewer draws.")
        diaries = map_batches(partial(_log_likelihoods, self.prior), positions, 20)
        diaries = diaries.reshape(*self.draws.positions.shape[:2], -1)
        likelihood = xr.Dataset({"diaries": (("chain", "draw", "person"), diaries)}, {"person": people})
        return super().groups() | {"log_likelihood": numbered_draws(likelihood)}

    def decode(self, vote: bool) -> xr.DataArray:
        """By date and person, a position in the compartments."""
        with jax.enable_x64():
            return self.bound.states(baum_welch.decode(self.prior, self.centre, vote))

    def population_model(self, draw: int | None, changes: dict[str, Any]) -> Model:
        """The groups' model at one draw, or at the centre."""
        flat = np.concatenate(self.draws.positions)
        position = None if draw is None else flat[arguments.whole_number("draw", draw, 0, len(flat) - 1)]
        disease, contacts = self.bound.model.disease, self.bound.contacts
        model = bridge.population_model(disease, contacts, self.parameters(position), self._mixing)
        if isinstance(total := changes.get("population"), Real):
            changes = changes | {"population": float(total) * model.population / model.population.sum()}
        return model.replace(**changes)

    @cached_property
    def _mixing(self) -> np.ndarray:
        return bridge.mean_contacts(self.bound.contacts)


@program()
def _log_likelihoods(density: LogDensity, positions: jax.Array) -> jax.Array:
    return jax.lax.map(lambda position: density.model.log_likelihood(parameters_at(density, position)), positions)
