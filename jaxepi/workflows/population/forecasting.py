"""Forecasts and scenarios from a fit."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.core.errors import InputError, JaxepiWarning, NumericalError, unknown_name
from jaxepi.core.observations import Prevalence
from jaxepi.core.rates import Scale
from jaxepi.data.counts import Counts
from jaxepi.data.output import write_csv
from jaxepi.data.sources import PathLike
from jaxepi.inference.keys import key_from
from jaxepi.models.density import Values, log_density_of
from jaxepi.models.parameters import Scaled
from jaxepi.models.population.joint import JointModel
from jaxepi.workflows import arguments
from jaxepi.workflows.labelling import by_date
from jaxepi.workflows.population.courses import reproduction_numbers
from jaxepi.workflows.population.noise import draw_coupled_counts
from jaxepi.workflows.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxepi.workflows.population.fit_result import Fit

MAX_HORIZON = 3650
QUANTILES = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)
"""The 23 levels that forecast hubs use."""


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Draws of future counts. ``Fit.forecast`` makes these.

    Attributes:
        fit: The fit that it continues.
        counts: For each stream, reported counts by draw, date and any group. A date ends its period.
        expected: The same without reporting noise.
        scenario: The changes that were applied.
        baseline: For a scenario, the forecast with no change, on the same random numbers.
    """

    fit: "Fit"
    counts: dict[str, xr.DataArray]
    expected: dict[str, xr.DataArray]
    scenario: tuple[Scale, ...]
    baseline: "Forecast | None"
    _joint: JointModel = field(repr=False)
    _values: Values = field(repr=False)

    def to_frame(self, levels: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """Columns ``date,series,quantile,value``, and any ``group``. By default the levels are the hubs' 23."""
        if not all(0 <= level <= 1 for level in levels):
            raise InputError(f"Quantile levels are between 0 and 1, not {list(levels)}.")
        frames = []
        for name, counts in self.counts.items():
            quantiles = counts.quantile(list(levels), "draw", skipna=False).transpose(..., "date", "quantile")
            frames.append(quantiles.rename("value").to_dataframe().reset_index().assign(series=name))
        frame = pd.concat(frames, ignore_index=True)
        return frame[[column for column in ("date", "series", "quantile", "value", "group") if column in frame]]

    def reproduction_number(self) -> xr.DataArray:
        """R(t) at the start of each fitted and forecast date, for up to 1,000 evenly spaced draws."""
        return reproduction_numbers(self.fit, self._joint, self._values)

    def to_csv(self, path: PathLike) -> None:
        """Write ``to_frame()``."""
        write_csv(self.to_frame(), path)

    def plot(self) -> "Figure":
        """The counts so far, and the forecast with its 50% and 90% intervals."""
        from jaxepi.report.fit_plots import plot_counts

        return plot_counts(self.fit, self, baseline=self.baseline)

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML report of the fit and this forecast."""
        from jaxepi.report.fit_report import write_fit_report

        write_fit_report(self, path)

    @property
    def summary(self) -> pd.DataFrame:
        """The median and 90% interval of every count."""
        frame = self.to_frame([0.05, 0.5, 0.95]).fillna({"group": "all"})
        keys = [column for column in ("series", "group", "date") if column in frame]
        table = frame.pivot_table("value", keys, "quantile", sort=False).round().astype(np.int64)
        return table.set_axis(["5%", "median", "95%"], axis=1)

    def __repr__(self) -> str:
        return self.summary.to_string(max_rows=40)

    def _repr_html_(self) -> str:
        from jaxepi.report.pages import notebook_display

        headline = "Forecast of reported counts." if self.fit.converged else str(self.fit.verdict)
        return notebook_display(headline, self.summary, warn=not self.fit.converged)


def checked_horizon(days: int) -> int:
    """A horizon in days as an int."""
    return arguments.whole_number("The horizon in days", days, 1, MAX_HORIZON)


def forecast(fit: "Fit", days: int, scenario: tuple[Scale, ...], seed: int) -> Forecast:
    """Run every posterior draw on. Random walks take new steps, and counts get new noise."""
    bound = fit._bound
    seed = arguments.checked_seed(seed)
    draws = len(next(iter(fit._latent.values())))
    timeline = bound.timeline
    today = timeline.origin + timeline.days - 1
    future = partial(_future_rows, today=today, last_day=today + checked_horizon(days))
    rows = {
        name: future(counts, isinstance(fit.model.observe[name], Prevalence)) for name, counts in bound.data.items()
    }
    arguments.check_storage(draws * sum(counts.values.size for counts in rows.values()), "Shorten the horizon.")
    joint = bound.extended(max(int(counts.last_days[-1]) for counts in rows.values()) + 1 - timeline.origin, rows)
    values = fit._engine.with_keys(dict(fit._latent), seed)
    for index, site in enumerate(site for site in log_density_of(joint).sites if site.name not in fit._latent):
        # Time first, so that a longer horizon continues the steps of a shorter one.
        steps = np.random.default_rng(key_from(seed, 5, index)).normal(size=(site.shape[0], draws, *site.shape[1:]))
        values[site.name] = np.swapaxes(steps, 0, 1)
    for scale in scenario:
        joint = _scaled(joint, scale, timeline, fit._engine.filters)
    prediction = fit._engine.project(joint, values, timeline.days)
    solved = _check_failures(np.asarray(prediction.ok))
    counts, expected = {}, {}
    for index, (name, stream) in enumerate(zip(rows, prediction.streams, strict=True)):
        label = partial(
            by_date, dates=timeline.labels(rows[name].last_days - timeline.origin), groups=rows[name].groups
        )
        random = np.random.default_rng(key_from(seed, 6, index))
        # Failed draws still use up their random numbers, so the rest stay paired across scenarios.
        means = np.where(solved[:, None, None], stream.expected, 0.0)
        counts[name] = label(draw_coupled_counts(random, means, stream.overdispersion)).rename(name)[solved]
        expected[name] = label(means).rename(name)[solved]
    values = {name: draws[solved] for name, draws in values.items()}
    if not fit.converged:
        warnings.warn(str(fit.verdict), JaxepiWarning, stacklevel=3)
    return Forecast(fit, counts, expected, scenario, forecast(fit, days, (), seed) if scenario else None, joint, values)


def _future_rows(counts: Counts, snapshots: bool, today: int, last_day: int) -> Counts:
    period = counts.period
    days = counts.last_days[-1] + period * np.arange(1, math.ceil((last_day - counts.last_days[-1]) / period) + 1)
    days = days[days > today]
    shape = (len(days), counts.values.shape[1])
    return replace(
        counts, last_days=days, values=np.full(shape, np.nan), spans=np.full(shape, 1 if snapshots else period)
    )


def _scaled(joint: JointModel, scale: Scale, timeline: Timeline, filtered: bool) -> JointModel:
    if not isinstance(scale, Scale):
        raise InputError(f"A scenario is made of Scale(parameter, factor, start), not {scale!r}.")
    streams = {f"{stream.name}_reporting": stream for stream in joint.streams}
    if scale.parameter not in (*joint.rates, *streams):
        raise unknown_name("parameter", scale.parameter, (*joint.rates, *streams), "scenario")
    day = timeline.day_of(scale.start, "scenario")
    earliest = timeline.days if filtered else 1  # A filter's states rest on the counts, so its past is fixed.
    if not earliest <= day < joint.days:
        first, last = (str(label)[:10] for label in timeline.labels(np.array([earliest, joint.days - 1])))
        raise InputError(
            f"The scenario starts on {scale.start}, but must start from {first} to {last}, where the forecast ends."
        )
    if day < timeline.days:
        message = (
            f"The scenario starts on {scale.start}, before the counts end, "
            "so it shows what would have happened instead."
        )
        warnings.warn(message, JaxepiWarning, stacklevel=4)
    scaled = partial(Scaled, factor=np.float64(scale.factor), first_day=np.array(day))
    if scale.parameter in joint.rates:
        return replace(joint, rates=joint.rates | {scale.parameter: scaled(joint.rates[scale.parameter])})
    streams[scale.parameter] = replace(streams[scale.parameter], reporting=scaled(streams[scale.parameter].reporting))
    return replace(joint, streams=tuple(streams.values()))


def _check_failures(solved: np.ndarray) -> np.ndarray:
    cause = (
        f"{np.sum(~solved):,} of {len(solved):,} draws reach impossible probabilities, too many jumps, "
        "or rates too fast to solve"
    )
    if np.mean(~solved) > 0.01:
        raise NumericalError(f"{cause}. Use a milder scenario or a shorter horizon.")
    if not solved.all():
        warnings.warn(f"{cause}, and are left out of the forecast.", JaxepiWarning, stacklevel=4)
    return solved
