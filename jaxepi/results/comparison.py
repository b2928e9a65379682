"""The result of ``compare`` and of ``Fit.compare``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi import report
from jaxepi.binding.population.scenarios import as_scales, in_words
from jaxepi.core.errors import InputError, listing
from jaxepi.core.findings import Finding, coded
from jaxepi.core.rates import Scale, Scenario
from jaxepi.data.files.sources import PathLike
from jaxepi.data.text.dates import span_text
from jaxepi.results.base import Result, findings_text

BASELINE = "baseline"

_LEVELS = {"median": 0.5, "q5": 0.05, "q95": 0.95}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Several scenarios beside the ``"baseline"`` of no change. ``compare`` and ``Fit.compare`` make these.

    Attributes:
        scenarios: The changes by name.
        infections: New infections by scenario, draw, date and any group. A draw has the same parameters and random
            numbers in every scenario.
        notes: What was assumed, and what may limit the result.
    """

    scenarios: dict[str, tuple[Scale, ...]]
    infections: xr.DataArray
    notes: tuple[str, ...]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """For each scenario: all ``infections``, the ``peak`` of them in a day, and the ``peak_day``.

        Each has its median and 90% interval, and then those of its ``change`` from the baseline, draw by draw.
        Among dates, ``peak_day`` counts from the first, and a column ``date`` gives the median's.
        """
        daily, rows = self._daily, {}
        dates = daily["date"].values
        dated = dates.dtype.kind == "M"
        peak_day = daily.reduce(np.argmax, "date") + (0 if dated else dates[0])
        figures = {"infections": daily.sum("date"), "peak": daily.max("date"), "peak_day": peak_day}
        for name in self.scenarios:
            for figure, draws in figures.items():
                own, unchanged = (draws.sel(scenario=scenario).values for scenario in (name, BASELINE))
                rows[name, figure] = np.quantile([own, own - unchanged], list(_LEVELS.values()), axis=1).T.ravel()
        index = pd.MultiIndex.from_tuples(rows, names=["scenario", "figure"])
        table = pd.DataFrame(rows.values(), index, [*_LEVELS, "change", "change_q5", "change_q95"], float)
        if not dated:
            return table
        peaks = table["median"].xs("peak_day", level="figure", drop_level=False)
        return table.assign(date=peaks.map(lambda day: str(dates[round(day)])[:10])).fillna({"date": ""})

    def to_frame(self) -> pd.DataFrame:
        """``summary``, with columns for the scenario and the figure."""
        return self.summary.reset_index()

    def plot(self) -> "report.Figure":
        """Daily infections in each scenario, and the total that each averts."""
        return report.plot_scenarios(self._daily)

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        changes = [
            f"In {name}, {in_words(scales)}." for name, scales in self.scenarios.items() if scales or name != BASELINE
        ]
        text = "Medians and 90% intervals. A change is from the baseline, taken draw by draw."
        section = report.Section("Infections", text, [self.plot()], self.summary, changes)
        report.write_page(path, "Scenarios", self._shown()[0], [section], warn=bool(self._warnings()))

    @cached_property
    def _daily(self) -> xr.DataArray:
        return self.infections.sum("group") if "group" in self.infections.dims else self.infections

    def _found(self) -> list[Finding]:
        return coded("scenario", self.notes)

    def _shown(self) -> tuple[str, pd.DataFrame, bool]:
        span = f"New infections from {span_text(self.infections['date'].values)}."
        return f"{span} {findings_text(self.findings)}".strip(), self.summary, bool(self._warnings())


def with_baseline(scenarios: Mapping[str, Scenario], baseline: Scenario = ()) -> dict[str, tuple[Scale, ...]]:
    """A user's scenarios, after the one of no change. The changes of the ``baseline`` are in all."""
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise InputError("Give the scenarios as a dict by name, such as {'closure': Scale('school', 0, 30, end=71)}.")
    named = {BASELINE: ()} | {str(name): as_scales(scenario) for name, scenario in scenarios.items()}
    if named[BASELINE]:
        raise InputError(f"{BASELINE!r} stands for no change. Give the scenario another name.")
    return {name: (*as_scales(baseline), *scales) for name, scales in named.items()}


def comparison_of(
    scenarios: dict[str, tuple[Scale, ...]], runs: Mapping[str, xr.DataArray], notes: Sequence[Finding]
) -> Comparison:
    """From each scenario's infections, in the draws that all of them have."""
    infections = xr.concat(list(runs.values()), pd.Index(list(runs), name="scenario", dtype=object), join="inner")
    daily = infections.sum(set(infections.dims) - {"scenario", "draw", "date"})
    late = (daily.isel(date=-1) >= daily.max("date")) & (daily.isel(date=-1) > 0)
    rising = [name for name in runs if late.sel(scenario=name).mean() > 0.5]
    unfinished = f"In {listing(rising)}, infections are still rising at the end, so the true peak comes later."
    return Comparison(
        scenarios,
        infections.rename("infections"),
        (*dict.fromkeys(notes), *coded("scenario", [unfinished] if rising else [])),
    )
