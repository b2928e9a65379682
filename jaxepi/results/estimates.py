"""The results of ``optimise`` and ``estimate_states``."""

from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from jaxepi import report
from jaxepi.binding.bound import scalar_draws
from jaxepi.binding.population.arviz_groups import predictive_counts
from jaxepi.binding.population.fitted import Fitted
from jaxepi.core.keys import key_from
from jaxepi.results.base import Result
from jaxepi.results.fit_page import series_of

_REPLICATES = 500


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """A point estimate. ``optimise`` makes these.

    Attributes:
        parameters: The best values found, by name.
        log_likelihood: Of the counts at those values.
    """

    parameters: dict[str, np.ndarray]
    log_likelihood: float
    _fitted: Fitted

    @property
    def summary(self) -> pd.DataFrame:
        """The ``value`` of R0 and of each parameter."""
        values = {label: draw.item() for label, draw in scalar_draws(self._fitted.groups["posterior"])}
        return pd.Series(values).rename_axis("parameter").to_frame("value")

    def to_frame(self) -> pd.DataFrame:
        """Columns ``parameter,value``."""
        return self.summary.reset_index()

    def plot(self) -> "report.Figure":
        """The counts against their distribution at these values."""
        fitted = self._fitted
        draws = {name: np.repeat(value, _REPLICATES, axis=0) for name, value in fitted.latent.items()}
        with jax.enable_x64():
            prediction = fitted.engine.predict(fitted.bound.joint, fitted.engine.with_filter_keys(draws, 0))
        replicated = predictive_counts(fitted.bound, prediction, 1, key_from(0, 3))
        return report.plot_counts(series_of(replace(fitted, groups={"posterior_predictive": replicated})))

    def _shown(self) -> tuple[str, pd.DataFrame, bool]:
        return f"An estimate with a log likelihood of {self.log_likelihood:,.1f}.", self.summary, False


@dataclass(frozen=True, eq=False, repr=False)
class StateEstimates(Result):
    """The UKF's beliefs, from ``estimate_states``.

    Each dataset has ``mean``, ``sd``, and the 90% interval ``q5`` to ``q95``.

    Attributes:
        filtered: People at the start of each date, given the counts before it.
        smoothed: The same given all counts.
        predictions: For each stream, every count as predicted from the earlier ones.
        log_likelihood: Of all counts.
        bounded: The share of days on which derived testing rates had to be held within [0, 1].
    """

    filtered: xr.Dataset
    smoothed: xr.Dataset
    predictions: dict[str, xr.Dataset]
    log_likelihood: float
    bounded: float

    @property
    def summary(self) -> pd.DataFrame:
        """The compartments after the last count."""
        return self.smoothed.isel(date=-1, drop=True).to_dataframe()

    def to_frame(self) -> pd.DataFrame:
        """``smoothed``, as columns ``date,compartment,[group,]mean,sd,q5,q95``."""
        return self.smoothed.to_dataframe().reset_index()

    def plot(self) -> "report.Figure":
        """Each compartment over time, given all counts."""
        normal = xr.DataArray(scipy.special.ndtri(np.linspace(0, 1, 21).clip(0.01, 0.99)), dims="draw")
        return report.plot_states((normal * self.smoothed["sd"] + self.smoothed["mean"]).clip(0))

    def _shown(self) -> tuple[str, pd.DataFrame, bool]:
        return repr(self), self.summary, False

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self.smoothed.sizes.items())
        return f"StateEstimates({sizes}; log likelihood {self.log_likelihood:,.1f})"
