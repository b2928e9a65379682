"""The result of ``track``."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.data.output import write_table
from jaxepi.data.sources import PathLike
from jaxepi.workflows.response.track_answers import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Track:
    """Daily rates and their projection. ``track`` makes these.

    ``turning_point``, ``end_date`` and ``final_count`` are by the paper's ridge filters.

    Attributes:
        turning_point: The date on which the infected peak, or ``None`` if they are still rising at the horizon.
        end_date: The first date with under one person infected, or ``None`` if it is past the horizon.
        final_count: The confirmed cases by then, or ``None``.
        summary: As text, those three and tomorrow's R, each with the median and 90% interval of the Bayesian filters.
        recent_r: R as measured over the last seven days.
        contained: The share of the Bayesian filters' draws in which the infected are falling or gone at the horizon,
            and not just because the susceptible run out.
        doubts: Reasons not to rely on the projection.
        projections: Those draws' ``infected``, ``removed``, ``beta``, ``gamma`` and ``r`` by draw and date.
        one_day_ahead: By date, the counts, their prediction from the days before, and its relative error.
        notes: What was assumed or left out.
    """

    _table: pd.DataFrame = field(repr=False)
    turning_point: Any
    end_date: Any
    final_count: float | None
    summary: pd.DataFrame
    recent_r: float
    contained: float
    doubts: tuple[str, ...]
    projections: xr.Dataset
    one_day_ahead: pd.DataFrame
    notes: tuple[str, ...]
    _left_out: np.ndarray = field(repr=False)
    _ridge_contained: bool = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """Columns ``date,infected,removed,beta,gamma,r,predicted``.

        The rates on a date lead to the next day, so those on the last reported date are already predictions.
        """
        return self._table.copy()

    def to_csv(self, path: PathLike) -> None:
        """Write ``to_frame()``."""
        write_table(self._table, path)

    def plot(self) -> "Figure":
        """The infected and the removed, reported and projected."""
        from jaxepi.report.track_report import plot_caseload

        return plot_caseload(self)

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML report."""
        from jaxepi.report.track_report import write_track_report

        write_track_report(self, path)

    def __repr__(self) -> str:
        return f"{describe(self)}\n\n{self.summary.to_string()}"

    def _repr_html_(self) -> str:
        from jaxepi.report.pages import notebook_display

        return notebook_display(describe(self), self.summary, warn=bool(self.doubts))
