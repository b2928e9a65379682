"""The results of ``optimise`` and ``estimate_states``."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from jaxepi import report
from jaxepi.binding.bound import scalar_draws
from jaxepi.binding.population.arviz_groups import predictive_counts
from jaxepi.binding.population.engines import batches
from jaxepi.binding.population.fitted import Fitted, placed
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.findings import Finding
from jaxepi.core.keys import Purpose, key_from
from jaxepi.results.base import Result, findings_text
from jaxepi.results.fit_page import series_of

_REPLICATES = 500
_WIDEST_BRACKET = 2.0
"""In standard errors. Between values that are further apart, the end of an interval would be a guess."""


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """A point estimate. ``optimise`` makes these.

    Attributes:
        parameters: The best values found, by name.
        log_likelihood: Of the counts at those values.
        profile: If any was asked for, columns ``parameter,value,log_likelihood,deviance``. The last is twice the fall
            from the maximum of what was maximised.
    """

    parameters: dict[str, np.ndarray]
    log_likelihood: float
    _fitted: Fitted
    profile: pd.DataFrame | None = None

    @property
    def summary(self) -> pd.DataFrame:
        """The ``value`` of R0 and of each parameter, and for those with a profile their 90% ``interval``."""
        values = {label: draw.item() for label, draw in scalar_draws(self._fitted.groups["posterior"])}
        table = pd.Series(values).rename_axis("parameter").to_frame("value")
        if self.profile is None:
            return table
        intervals = {name: self.interval(name) for name in self._profiled}
        return table.join(pd.DataFrame.from_dict(intervals, orient="index", columns=["q5", "q95"]))

    def interval(self, parameter: str, level: float = 0.9) -> tuple[float, float]:
        """The values whose deviance is within chi-squared's quantile. An end that the profile does not show is NaN."""
        if self.profile is None or parameter not in self._profiled:
            raise unknown_name("profiled parameter", parameter, self._profiled, "optimise(..., profile=name) makes one")
        if not 0 < level < 1:
            raise InputError(f"The level of an interval is between 0 and 1, not {level!r}.")
        rows = self.profile[self.profile["parameter"] == parameter]
        best = float(self.parameters[parameter])
        reach = scipy.special.ndtri((1 + level) / 2)
        below = _crossing(best, rows[rows["value"] < best][::-1], reach)
        return below, _crossing(best, rows[rows["value"] > best], reach)

    @property
    def _profiled(self) -> list[str]:
        return [] if self.profile is None else list(self.profile["parameter"].unique())

    def _found(self) -> Iterable[Finding]:
        for name in self._profiled:
            ends = dict(zip(("lower", "upper"), self.interval(name), strict=True))
            if open_ends := [end for end, value in ends.items() if np.isnan(value)]:
                message = f"The values tried show no {' or '.join(open_ends)} limit to {name}."
                yield Finding(
                    "open-interval", message, "Try wider or closer ones, fix another unknown, or use a prior.", name
                )

    def to_frame(self) -> pd.DataFrame:
        """Columns ``parameter,value``, and with a profile ``q5,q95``."""
        return self.summary.reset_index()

    def plot(self) -> "report.Figure":
        """The counts against their distribution at these values."""
        fitted = self._fitted
        draws = {name: np.repeat(value, _REPLICATES, axis=0) for name, value in fitted.latent.items()}
        with placed([fitted]):
            request = fitted.request(values=batches.with_filter_keys(fitted.engine, draws, 0))
            (prediction,) = batches.predict(fitted.engine, [request])
        replicated = predictive_counts(fitted.bound, prediction, 1, key_from(0, Purpose.POSTERIOR_PREDICTIVE))
        return report.plot_counts(series_of(replace(fitted, groups={"posterior_predictive": replicated})))

    def _shown(self) -> tuple[str, pd.DataFrame, bool]:
        headline = f"An estimate with a log likelihood of {self.log_likelihood:,.1f}. {findings_text(self.findings)}"
        return headline.strip(), self.summary, bool(self.findings)


def _crossing(best: float, outward: pd.DataFrame, reach: float) -> float:
    """Where the root of the deviance, which is nearly straight, last rises through ``reach`` on one side."""
    outward = outward[np.isfinite(outward["deviance"])]
    values = np.append(best, outward["value"])
    roots = np.sqrt(np.append(0, outward["deviance"]).clip(0))
    last_within = np.flatnonzero(roots <= reach)[-1]
    if last_within == len(roots) - 1:
        return np.nan
    around = slice(last_within, last_within + 2)
    if np.ptp(roots[around]) > _WIDEST_BRACKET:
        return np.nan
    return float(np.interp(reach, roots[around], values[around]))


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
