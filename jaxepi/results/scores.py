"""The result of ``score``."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxepi import report
from jaxepi.core.errors import unknown_name
from jaxepi.data.hub_files import TASK
from jaxepi.data.sources import PathLike
from jaxepi.results.base import Result

INTERVALS = {"coverage_50": 0.25, "coverage_95": 0.025}


@dataclass(frozen=True, eq=False, repr=False)
class Scores(Result):
    """The scores of forecasts, where lower is better. ``score`` makes these.

    Attributes:
        notes: What was left out or mended.
    """

    _table: pd.DataFrame
    notes: tuple[str, ...] = ()

    @property
    def summary(self) -> pd.DataFrame:
        """Mean scores by horizon."""
        return self.mean("horizon")

    def to_dict(self) -> dict[str, float]:
        """Mean scores over all forecasts, by name."""
        return self.mean(()).to_dict("records")[0]

    def to_frame(self) -> pd.DataFrame:
        """A row for each forecast.

        Beside its task stand ``observed``, ``wis`` and its parts ``dispersion``, ``overprediction`` and
        ``underprediction``, ``crps``, ``coverage_50``, ``coverage_95``, and any ``baseline_wis``.
        """
        return self._table.copy()

    def mean(self, by: str | Sequence[str]) -> pd.DataFrame:
        """Mean scores by columns such as ``"location"``. ``relative_wis`` is the ratio to the baseline's."""
        keys = [by] if isinstance(by, str) else list(by)
        for key in set(keys) - set(TASK):
            raise unknown_name("column", key, TASK)
        scores = self._table.drop(columns=[*(set(TASK) - set(keys)), "observed"])
        groups = scores.groupby(keys or np.zeros(len(scores)))
        means = groups.mean().assign(forecasts=groups.size())
        if "baseline_wis" in means:
            means.insert(1, "relative_wis", means["wis"] / means["baseline_wis"])
        return means if keys else means.reset_index(drop=True)

    def plot(self) -> "report.Figure":
        """WIS and coverage by horizon, and WIS by date and location."""
        return report.plot_scores(*map(self.mean, ("horizon", "reference_date", "location")))

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML report."""
        meaning = "The weighted interval score (WIS) is in the units of the counts, and lower is better."
        sections = [
            report.Section("Scores", meaning, [self.plot()], self.summary, list(self.notes)),
            report.Section("By location", table=self.mean("location")),
        ]
        report.write_page(path, "Forecast scores", repr(self), sections, warn=self._poor)

    @property
    def _poor(self) -> bool:
        mean = self.to_dict()
        return mean.get("relative_wis", 0) > 1 or mean["coverage_95"] < 0.8

    def __repr__(self) -> str:
        mean = self.to_dict()
        skill = f", {mean['relative_wis']:.3f} of the baseline's" if "relative_wis" in mean else ""
        coverage = "".join(
            f"; {name[-2:]}% intervals hold {mean[name]:.0%}" for name in INTERVALS if np.isfinite(mean[name])
        )
        return f"{len(self._table):,} forecasts: mean WIS {mean['wis']:.4g}{skill}{coverage}."

    def _shown(self) -> tuple[str, pd.DataFrame, bool]:
        return repr(self), self.summary, self._poor
