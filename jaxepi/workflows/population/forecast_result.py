"""The result of ``Fit.forecast``."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.core.errors import InputError, listing
from jaxepi.core.observations import Prevalence
from jaxepi.core.rates import Scale
from jaxepi.data.output import write_table
from jaxepi.data.sources import PathLike
from jaxepi.models.density import Values
from jaxepi.models.population.joint import JointModel
from jaxepi.workflows.labelling import by_date
from jaxepi.workflows.population.binding import periods_of
from jaxepi.workflows.population.courses import reproduction_numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxepi.workflows.population.fit_result import Fit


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
        levels = np.ravel(levels).tolist()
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
        write_table(self.to_frame(), path)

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
        return table.set_axis(["q5", "median", "q95"], axis=1)

    def effect(self) -> pd.DataFrame:
        """What a scenario changes in each stream, over all groups and without reporting noise.

        It has the medians ``baseline`` and ``scenario``, then the ``median``, ``q5`` and ``q95`` of their difference.
        Counts are added up over the forecast, or from the start of a scenario that begins before it. Of a
        ``Prevalence``, the peak is taken.
        """
        if self.baseline is None:
            raise InputError("Only a scenario has an effect. Forecast with scenario=Scale(...).")
        timeline, rows = self.fit._bound.timeline, {}
        first = min(timeline.day_of(scale.start, "scenario") for scale in self.scenario)
        unchanged, changed = (forecast._expected_from(first) for forecast in (self.baseline, self))
        for name in self.expected:
            peak = isinstance(self.fit.model.observe[name], Prevalence)
            paired = (x.sum(set(x.dims) - {"draw", "date"}) for x in xr.align(unchanged[name], changed[name]))
            before, after = (x.max("date") if peak else x.sum("date") for x in paired)
            change = np.quantile(after - before, [0.5, 0.05, 0.95])
            rows[f"{'peak' if peak else 'total'} {name}"] = [np.median(before), np.median(after), *change]
        columns = ["baseline", "scenario", "median", "q5", "q95"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("series")

    def _expected_from(self, first_day: int) -> dict[str, xr.DataArray]:
        """``expected``, after those for the fitted rows from a model day on."""
        bound, joint = self.fit._bound, self._joint
        if first_day >= bound.timeline.days:
            return self.expected
        streams = (
            replace(s, periods=periods_of(bound.data[s.name], bound.timeline, joint.days)) for s in joint.streams
        )
        with jax.enable_x64():
            fitted = self.fit._engine.predict(replace(joint, streams=tuple(streams)), self._values).streams
        joined = {}
        for (name, counts), stream in zip(bound.data.items(), fitted, strict=True):
            days, future = counts.last_days - bound.timeline.origin, self.expected[name]
            past = by_date(np.asarray(stream.expected), bound.timeline.labels(days), counts.groups)
            joined[name] = xr.concat([past[:, days >= first_day].assign_coords(draw=future["draw"]), future], "date")
        return joined

    @cached_property
    def _outlook(self) -> str:
        changes = [
            f"The scenario changes {name} by {row['median']:+,.0f} (90% interval {row['q5']:+,.0f} to "
            f"{row['q95']:+,.0f}), from {row['baseline']:,.0f}."
            for name, row in (self.effect().iterrows() if self.scenario else ())
        ]
        uneven = [name for name, counts in self.fit._bound.data.items() if counts.period == 1 < np.median(counts.spans)]
        daily = [f"The rows of {listing(uneven)} are uneven, so the forecast is of daily counts."] if uneven else []
        return " ".join(changes + daily)

    @property
    def _headline(self) -> str:
        doubted = not self.fit.converged or self.fit.misfits
        return f"{self.fit._headline if doubted else 'Forecast of reported counts.'} {self._outlook}".strip()

    def __repr__(self) -> str:
        return f"{self._headline}\n\n{self.summary.to_string(max_rows=40)}"

    def _repr_html_(self) -> str:
        from jaxepi.report.pages import notebook_display

        return notebook_display(self._headline, self.summary, warn=not self.fit.converged or bool(self.fit.misfits))
