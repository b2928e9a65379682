"""Plots of a fit and its forecast against the data."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.core.observations import Prevalence
from jaxepi.report import style

if TYPE_CHECKING:
    from jaxepi.workflows.population.fit_result import Fit
    from jaxepi.workflows.population.forecast_result import Forecast


def plot_counts(
    fit: "Fit",
    forecast: "Forecast | None" = None,
    *,
    baseline: "Forecast | None" = None,
    recent: bool = False,
) -> Figure:
    """Counts, the posterior predictive and any forecast, in a panel for each stream and group.

    With many groups, those with the most counts are shown. ``recent`` shows only the end of the data.
    """
    every = [(name, series) for name, counts in fit._bound.data.items() for series in range(counts.values.shape[1])]
    largest = sorted(every, key=lambda pair: -np.nansum(fit.data[pair[0]].values[:, pair[1]]))[: style.MOST_PANELS]
    shown = [pair for pair in every if pair in largest]
    small = len(shown) > 3
    figure, axes = style.panels(len(shown), columns=3 if small else 1, height=2.2 if small else 3.4)
    for axis, (name, series) in zip(axes, shown, strict=True):
        _counts_panel(axis, fit, name, series, forecast, baseline, recent)
        style.time_axis(axis, fit.data[name].dates, 5 if small else 9)
    if len(shown) < len(every):
        figure.supxlabel(f"The {len(shown)} largest of {len(every)} series", fontsize=10)
    style.legend_above(figure)
    return figure


def _counts_panel(
    axis: Axes,
    fit: "Fit",
    name: str,
    series: int,
    forecast: "Forecast | None",
    baseline: "Forecast | None",
    recent: bool,
) -> None:
    counts = fit.data[name]
    group = counts.groups[series] if counts.groups else None
    seen = ~np.isnan(counts.values[:, series])
    dates, values = counts.dates[seen], counts.values[seen, series]
    ahead = len(forecast.counts[name]["date"]) if forecast else 0
    keep = slice(-max(2 * ahead, 8) if recent else None, None)
    tops, tails = [1.0], [0.0]
    if seen.any():
        axis.plot(dates[keep], values[keep], ".", color=style.BLACK, markersize=4, label="reported", zorder=3)
        replicated = _replicated(fit, name, group, seen)[:, keep]
        fitted = style.band(axis, dates[keep], replicated, style.BLUE, "fit: median, 50% and 90%")
        tops += [values[keep].max(), fitted[4].max()]
    scenario = forecast is not None and bool(forecast.scenario)
    curves = (
        (baseline, style.GREY, "no change"),
        (forecast, style.ORANGE, "scenario" if scenario else "forecast"),
    )
    for result, colour, label in curves:
        if result is not None:
            future = result.counts[name].sel(group=group) if group else result.counts[name]
            quantiles = style.band(
                axis, future["date"].values, future, colour, label, linestyle="--" if result is baseline else "-"
            )
            tails.append(quantiles[4].max())
            # A long upper tail may run off the top, so that the data stay readable.
            tops.append(max(quantiles[3].max(), min(quantiles[4].max(), 3 * max(tops))))
    per = (
        ""
        if isinstance(fit.model.observe[name], Prevalence)
        else {1: " per day", 7: " per week"}.get(int(np.median(counts.spans)), " per report")
    )
    style.count_axis(axis, name + per)
    axis.set_ylim(top=1.05 * max(tops))
    if max(tails) > 1.1 * max(tops):
        axis.set_title(f"q95 reaches {max(tails):,.0f}", loc="right", fontsize=8)
    if group:
        axis.set_title(style.plain(group, 28), fontsize=10)


def _replicated(fit: "Fit", name: str, group: str | None, seen: np.ndarray) -> np.ndarray:
    """Posterior predictive draws of one series' observed counts."""
    draws = fit._groups["posterior_predictive"][name]
    if group is not None and "group" in draws.dims:
        draws = draws.sel(group=group)
    elif group is not None:
        draws = draws[:, :, draws[f"{draws.dims[2]}_group"].values == group]
    return draws.values.reshape(-1, int(seen.sum()))
