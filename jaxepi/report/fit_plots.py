"""Plots of a fit and its forecast against the data."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.report import style


class Series(NamedTuple):
    """One stream in one group: the counts that were reported by date, and draws of them and of what follows."""

    label: str
    group: str | None
    observed: xr.DataArray
    replicated: np.ndarray
    forecast: xr.DataArray | None = None
    baseline: xr.DataArray | None = None


def plot_counts(every: list[Series], *, recent: bool = False) -> Figure:
    """A panel for each series, or for those with the most counts. ``recent`` shows only the end of the data."""
    largest = np.argsort([-float(series.observed.sum()) for series in every], kind="stable")[: style.MOST_PANELS]
    shown = [every[index] for index in sorted(largest)]
    small = len(shown) > 3
    figure, axes = style.panels(len(shown), columns=3 if small else 1, height=2.2 if small else 3.4)
    for axis, series in zip(axes, shown, strict=True):
        _counts_panel(axis, series, recent)
        style.time_axis(axis, series.observed["date"].values, 5 if small else 9)
    if len(shown) < len(every):
        figure.supxlabel(f"The {len(shown)} largest of {len(every)} series", fontsize=10)
    style.legend_above(figure)
    return figure


def _counts_panel(axis: Axes, series: Series, recent: bool) -> None:
    ahead = 0 if series.forecast is None else series.forecast.sizes["date"]
    keep = slice(-max(2 * ahead, 8) if recent else None, None)
    dates, values = series.observed["date"].values[keep], series.observed.values[keep]
    tops, tails = [1.0], [0.0]
    if len(values):
        axis.plot(dates, values, ".", color=style.BLACK, markersize=4, label="reported", zorder=3)
        fitted = style.band(axis, dates, series.replicated[:, keep], style.BLUE, "fit: median, 50% and 90%")
        tops += [values.max(), fitted[4].max()]
    for future, colour, label, dashes in (
        (series.baseline, style.GREY, "no change", "--"),
        (series.forecast, style.ORANGE, "forecast" if series.baseline is None else "scenario", "-"),
    ):
        if future is not None:
            quantiles = style.band(axis, future["date"].values, future, colour, label, linestyle=dashes)
            tails.append(quantiles[4].max())
            # A long upper tail may run off the top, so that the data stay readable.
            tops.append(max(quantiles[3].max(), min(quantiles[4].max(), 3 * max(tops))))
    style.count_axis(axis, series.label)
    axis.set_ylim(top=1.05 * max(tops))
    if max(tails) > 1.1 * max(tops):
        axis.text(0.02, 0.98, f"q95 reaches {max(tails):,.0f}", transform=axis.transAxes, va="top", fontsize=8)
    if series.group:
        axis.set_title(style.plain(series.group, 28), fontsize=10)
