"""The result of ``fit_diaries``."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.core.randomness import TransmissionNoise
from jaxepi.data.contacts import Contacts
from jaxepi.data.output import number_text
from jaxepi.inference.draws import Draws
from jaxepi.inference.parallel import map_batches
from jaxepi.inference.people import baum_welch
from jaxepi.models.density import LogDensity, parameters_at
from jaxepi.workflows import arguments
from jaxepi.workflows.arviz_bridge import inference_data
from jaxepi.workflows.convergence import Verdict, summarise
from jaxepi.workflows.people import bridge
from jaxepi.workflows.people.labelling import by_person
from jaxepi.workflows.people.model import PeopleModel
from jaxepi.workflows.population.model import Model
from jaxepi.workflows.population.simulation import Simulation, joined, simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class DiaryFit:
    """Rates and hidden states from diaries. ``fit_diaries`` makes these.

    Attributes:
        model: The model that was fitted.
        contacts: The log.
        posterior: The draws of each parameter; after ``method="em"``, the estimate as one draw.
        probabilities: By date, compartment and person, at the posterior's median.
        history: The estimate after each step of Baum-Welch, along ``draw``.
        verdict: Whether the estimate settled and the chains converged.
    """

    model: PeopleModel
    contacts: Contacts
    posterior: xr.Dataset
    probabilities: xr.DataArray
    history: xr.Dataset
    verdict: Verdict
    _density: LogDensity = field(repr=False)
    _draws: Draws = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether ``verdict`` found no problem."""
        return self.verdict.converged

    @cached_property
    def summary(self) -> pd.DataFrame:
        """As ``Fit.summary``. An estimate has a mean alone."""
        return summarise(self.posterior)

    @property
    def infected(self) -> xr.DataArray:
        """Each person's chance of being infected on each date."""
        return self.probabilities.sel(compartment=list(self.model.disease.infected)).sum("compartment")

    @cached_property
    def idata(self) -> Any:
        """For ArviZ: the posterior, the sampler's statistics, and the log likelihood of each person's diary."""
        positions, stats = self._draws
        arguments.check_storage(positions[..., 0].size * len(self.contacts.people), "Take fewer draws.")
        with jax.enable_x64():
            diaries = map_batches(
                partial(_log_likelihoods, self._density), positions.reshape(-1, positions.shape[2]), 20
            )
        axes = {dim: self.posterior[dim] for dim in ("chain", "draw")}
        by_draw = xr.Dataset({name: (tuple(axes), values) for name, values in stats.items()}, axes)
        likelihood = xr.Dataset(
            {"diaries": ((*axes, "person"), diaries.reshape(*positions.shape[:2], -1))},
            axes | {"person": list(self.contacts.positions)},
        )
        return inference_data(
            {"posterior": self.posterior, "log_likelihood": likelihood} | ({"sample_stats": by_draw} if stats else {})
        )

    def decode(self, rule: str = "viterbi") -> xr.DataArray:
        """By date and person, a position in the compartments: the likeliest path, or by the paper's ``"vote"``."""
        vote = arguments.one_of("rule", rule, ("viterbi", "vote")) == "vote"
        with jax.enable_x64():
            return by_person(np.asarray(baum_welch.decode(self._density, self._position(None), vote)), self.contacts)

    def population_model(self, *, draw: int | None = None, **changes: Any) -> Model:
        """The multi-group ``Model`` of the same people, at the posterior's median or one draw.

        Stages keep their mean lengths, and mixing is the mean daily contact between groups. ``changes`` are as
        for ``Model.replace``, such as a larger ``population`` with its own ``initial``. A single number is
        shared among the groups as they stand.
        """
        with jax.enable_x64():
            parameters = jax.device_get(_parameters(self._density, self._position(draw)))
        model = bridge.population_model(self.model.disease, self.contacts, parameters, self._mixing)
        if isinstance(total := changes.get("population"), Real):
            changes["population"] = float(total) * model.population / model.population.sum()
        return model.replace(**changes)

    def project(
        self, days: int, *, draws: int = 100, noise: TransmissionNoise | None = None, seed: int = 0, **changes: Any
    ) -> Simulation:
        """Simulate ``population_model`` at posterior draws: by the ODE, or with ``noise`` by the jump SDE."""
        total = self._draws.positions.shape[0] * self._draws.positions.shape[1]
        chosen = np.linspace(0, total - 1, arguments.whole_number("draws", draws, 1, 10_000)).astype(int)
        models = (self.population_model(draw=draw, noise=noise, **changes) for draw in chosen)
        seeds = np.random.default_rng(arguments.checked_seed(seed)).integers(2**50, size=draws)
        return joined([simulate(model, days, draws=1, seed=int(own)) for model, own in zip(models, seeds, strict=True)])

    def plot(self) -> "Figure":
        """People by days, shaded by the chance of being infected."""
        from jaxepi.report.people_plots import plot_risk

        return plot_risk(self.infected)

    @cached_property
    def _mixing(self) -> np.ndarray:
        return bridge.mean_contacts(self.contacts)

    def _position(self, draw: int | None) -> np.ndarray:
        flat = np.concatenate(self._draws.positions)
        return np.median(flat, axis=0) if draw is None else flat[arguments.whole_number("draw", draw, 0, len(flat) - 1)]

    def __repr__(self) -> str:
        return f"{self.verdict}\n\n{self.summary.to_string(float_format=number_text, na_rep='', max_rows=60)}"

    def _repr_html_(self) -> str:
        from jaxepi.report.pages import notebook_display

        return notebook_display(str(self.verdict), self.summary, warn=not self.converged)


_parameters = jax.jit(parameters_at)


@jax.jit
def _log_likelihoods(density: LogDensity, positions: jax.Array) -> jax.Array:
    return jax.lax.map(lambda position: density.model.log_likelihood(parameters_at(density, position)), positions)
