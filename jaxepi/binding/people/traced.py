"""What every way of inferring people's states leaves behind, and ArviZ's groups from it."""

import abc
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.binding.bound import numbered_draws, statistics
from jaxepi.binding.people.layout import BoundPeople
from jaxepi.compilation.programs import program
from jaxepi.core.errors import InputError
from jaxepi.core.keys import as_key, key_from
from jaxepi.core.verdict import Verdict
from jaxepi.inference.chains import Draws
from jaxepi.inference.parallel import map_batches
from jaxepi.models.density import LogDensity, parameters_at
from jaxepi.models.people.arrays import PeopleArrays
from jaxepi.models.people.chains import Parameters
from jaxepi.models.people.simulation import simulate_states
from jaxepi.models.site_values import prior_positions_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Inferred:
    """Draws of the unknowns of ``prior``, and each person's ``probabilities`` by day and compartment."""

    bound: BoundPeople
    prior: LogDensity
    draws: Draws
    posterior: xr.Dataset
    probabilities: np.ndarray
    verdict: Verdict
    seed: int

    @cached_property
    def centre(self) -> np.ndarray:
        """The median position."""
        return np.median(np.concatenate(self.draws.positions), axis=0)

    def parameters(self, position: np.ndarray | None = None) -> Parameters:
        """At a position, by default the centre."""
        with jax.enable_x64():
            return jax.device_get(parameters_at(self.prior, self.centre if position is None else position))

    def groups(self) -> dict[str, xr.Dataset]:
        """ArviZ's groups, but for those that a method's own likelihood gives. Call it in float64."""
        bound, groups = self.bound, {"posterior": self.posterior, "sample_stats": statistics(self.draws.stats)}
        if self.prior.size:
            groups["log_prior"] = bound.log_prior(
                bound.values_at(self.prior, self.draws.positions), len(self.draws.positions)
            )
            groups["prior"] = bound.posterior(self.prior, prior_positions_of(self.prior, self.seed)[None])
        observed = xr.Dataset()
        if bound.symptoms is not None:
            seen = np.where(bound.symptoms.values < 0, np.nan, bound.symptoms.values)
            observed["symptoms"] = bound.by_date(seen, symptom=bound.symptoms.names)
        if bound.onsets is not None:
            names = np.fromiter(bound.contacts.positions, object)[bound.onsets.people]
            observed["onsets"] = xr.DataArray(bound.contacts.dates[bound.onsets.days], {"case": names})
        if bound.tests is not None:
            observed["tests"] = _by_test(bound, bound.tests.table["result"].to_numpy())
        return {name: group for name, group in (groups | {"observed_data": observed}).items() if group.data_vars}


@dataclass(frozen=True, eq=False, kw_only=True)
class Traced(Inferred, abc.ABC):
    """The end of a run of ``trace``. Each method fills in how to go on from it."""

    @abc.abstractmethod
    def tomorrow(self) -> np.ndarray:
        """The chances by compartment and person on the day after the last."""

    @abc.abstractmethod
    def uncertainty(self, people: np.ndarray) -> np.ndarray:
        """The standard deviation of these people's risk."""

    @abc.abstractmethod
    def as_known(self, days: list[int], draws: int) -> np.ndarray:
        """By day, compartment and person, given that day's evidence and earlier."""

    @abc.abstractmethod
    def chances_of_positives(self) -> np.ndarray | None:
        """By (chain, draw, test), if they can be had."""

    @property
    def manner(self) -> str:
        """Which of a method's forms ran, in words."""
        return ""

    def errors(self) -> np.ndarray | None:
        """By day and person, the Monte Carlo error of the chance of being infected, if the method samples."""
        return None

    def sources(self) -> pd.DataFrame:
        """Who infected whom."""
        raise InputError("The sources of infections need the gibbs method.")

    def groups(self) -> dict[str, xr.Dataset]:
        bound, groups = self.bound, super().groups()
        chances = None if bound.tests is None else self.chances_of_positives()
        if chances is None or bound.tests is None:
            return groups
        results = bound.tests.table["result"].to_numpy()
        random = np.random.default_rng(key_from(self.seed, 3))
        chances = chances[..., : len(results)].astype(float)
        positions = prior_positions_of(self.prior, self.seed)
        keys = np.stack([key_from(self.seed, 4, draw) for draw in range(len(positions))])
        before = map_batches(partial(_prior_chances, self.prior, bound.arrays), (keys, positions), 20)
        with np.errstate(divide="ignore"):
            values = {"log_likelihood": np.log(np.where(results == 1, chances, 1 - chances))}
        for name, drawn in (("posterior_predictive", chances), ("prior_predictive", before[None, :, : len(results)])):
            values[name] = (random.random(drawn.shape) < drawn).astype(np.int8)
        return groups | {
            name: numbered_draws(_by_test(bound, x).to_dataset(name="tests")) for name, x in values.items()
        }


def _by_test(bound: BoundPeople, values: np.ndarray) -> xr.DataArray:
    """Label values by ([chain, draw,] test). Inconclusive tests are no observations, and are left out."""
    table = bound.tests.table if bound.tests else pd.DataFrame()
    clear = np.flatnonzero(table["result"] >= 0)
    coords = {"test": clear, "test_date": ("test", bound.timeline.labels(table["day"].to_numpy()[clear]))}
    return xr.DataArray(values[..., clear], coords, ("chain", "draw", "test")[-values.ndim :])


@program()
def _prior_chances(prior: LogDensity, arrays: PeopleArrays, draws: tuple[jax.Array, jax.Array]) -> jax.Array:
    def one(draw: tuple[jax.Array, jax.Array]) -> jax.Array:
        parameters, disease = parameters_at(prior, draw[1]), arrays.joint.disease
        states = simulate_states(as_key(draw[0]), disease, parameters, arrays.around)
        return arrays.evidence.chance_of_positive(parameters, jax.nn.one_hot(states, len(disease.compartments), axis=1))

    return jax.lax.map(one, draws)
