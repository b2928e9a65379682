"""The result of ``fit``."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.core.errors import listing
from jaxepi.core.rates import Scale
from jaxepi.data.counts import Counts
from jaxepi.data.output import number_text
from jaxepi.data.sources import PathLike
from jaxepi.workflows.arviz_bridge import inference_data
from jaxepi.workflows.convergence import Verdict
from jaxepi.workflows.population.assumptions import list_assumptions
from jaxepi.workflows.population.binding import Bound, bind
from jaxepi.workflows.population.caveats import r0_label, r0_meaning, shifted_clock
from jaxepi.workflows.population.checking import find_misfits, suspect_counts
from jaxepi.workflows.population.courses import reproduction_numbers, states
from jaxepi.workflows.population.engines import Engine
from jaxepi.workflows.population.forecast_result import Forecast
from jaxepi.workflows.population.forecasting import forecast
from jaxepi.workflows.population.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A posterior with its model and data. ``fit`` and ``load_fit`` make these.

    Attributes:
        model: The model that was fitted.
        data: The counts of each stream.
        summary: For each parameter, its mean, sd, 5% and 95% quantiles, bulk ESS and R-hat.
        verdict: Whether the fit converged, and if not, why.
        description: How the draws were made, in words.
        seed: The seed of the fit, which forecasts use too unless given another.
    """

    model: Model
    data: dict[str, Counts]
    _groups: dict[str, xr.Dataset] = field(repr=False)
    _latent: dict[str, np.ndarray] = field(repr=False)
    summary: pd.DataFrame
    verdict: Verdict
    description: str
    seed: int
    _engine: Engine = field(default_factory=Engine, repr=False)

    @property
    def engine(self) -> str:
        """``"ode"``, ``"ukf"`` or ``"particle"``."""
        return self._engine.name

    @property
    def converged(self) -> bool:
        """Whether ``verdict`` found no problem."""
        return self.verdict.converged

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: ``InferenceData`` under ArviZ 0.x and a ``DataTree`` under 1.x."""
        return inference_data(self._groups)

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of every parameter, as a plain dataset under either ArviZ."""
        return self._groups["posterior"]

    @cached_property
    def misfits(self) -> list[str]:
        """Warnings of counts that look wrong, or that the model does not describe, whether or not it converged."""
        observed = self._groups["observed_data"]
        sparse = [str(name) for name, counts in observed.items() if self.engine == "ukf" and float(counts.mean()) < 3]
        rough = [
            f"The counts of {listing(sparse)} are too low for the UKF's normal noise; compare with the particle engine."
        ]
        return (
            suspect_counts(self.data)
            + find_misfits(observed, self._groups["posterior_predictive"])
            + rough * bool(sparse)
        )

    @property
    def notes(self) -> list[str]:
        """Where a figure is not what its name says, such as an R0 that is R in the first week."""
        return r0_meaning(self.model) + shifted_clock(self.model, self._bound.timeline)

    @property
    def assumptions(self) -> list[str]:
        """Everything that the results rest on, defaults included, in words."""
        return list_assumptions(self.model, self.data)

    def reproduction_number(self) -> xr.DataArray:
        """R(t) at the start of each date, for up to 1,000 evenly spaced draws.

        With groups it is that of the whole system, which follows the groups where spread is fastest.
        """
        return reproduction_numbers(self, self._bound.joint, self._latent)

    def states(self, *, filtered: bool = False) -> xr.DataArray:
        """People in each compartment at the start of each date, for up to 1,000 evenly spaced draws.

        The engines that filter give the states in the light of all counts, or with ``filtered`` of the
        counts before each date. The parameters rest on all counts either way.
        """
        return states(self, filtered)

    def forecast(self, days: int = 28, *, scenario: Scale | Sequence[Scale] = (), seed: int | None = None) -> Forecast:
        """Counts for the periods that cover the next ``days`` days.

        Forecasts of the same length and seed share their random numbers, so the difference between two
        scenarios can be taken draw by draw.
        """
        scales = (scenario,) if isinstance(scenario, Scale) else tuple(scenario)
        with jax.enable_x64():
            return forecast(self, days, scales, self.seed if seed is None else seed)

    def save(self, path: PathLike) -> None:
        """Write the fit, its model and its data as one NetCDF file, for ``load_fit`` or ArviZ."""
        from jaxepi.workflows.population.storage import save_fit

        save_fit(self, path)

    def plot(self) -> "Figure":
        """The counts against the posterior predictive distribution."""
        from jaxepi.report.fit_plots import plot_counts

        return plot_counts(self)

    def plot_map(self, dates: Any = None) -> "Figure":
        """The share infected in each region on some dates. The model needs coordinates."""
        from jaxepi.report.maps import plot_spread

        return plot_spread(self.model, self.states(), dates)

    def report(self, path: PathLike, *, days: int = 28) -> None:
        """Write a self-contained HTML report, with a forecast of this many days."""
        self.forecast(days).report(path)

    @cached_property
    def _bound(self) -> Bound:
        return self._engine.prepare(self.model, bind(self.model, self.data))

    @property
    def _headline(self) -> str:
        return " ".join([str(self.verdict), *self.misfits, *self.notes])

    def __repr__(self) -> str:
        table, label = self.summary.to_string(float_format=number_text, na_rep="", max_rows=60), r0_label(self.model)
        rows = (f"{row}  <- {label}" if label and row.startswith("R0 ") else row for row in table.splitlines())
        return "\n".join([self._headline, "", *rows])

    def _repr_html_(self) -> str:
        from jaxepi.report.pages import notebook_display

        return notebook_display(self._headline, self.summary, warn=not self.converged or bool(self.misfits))
