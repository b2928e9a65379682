"""Plots of forecasts' scores."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxepi.report import style

_PARTS = {"dispersion": style.SKY, "overprediction": style.ORANGE, "underprediction": style.PURPLE}
_MOST_LOCATIONS = 25


def plot_scores(by_horizon: pd.DataFrame, by_date: pd.DataFrame, by_location: pd.DataFrame) -> Figure:
    """WIS and coverage by horizon, and WIS by date and location."""
    figure, (parts, coverage, dates, places) = style.panels(4, columns=2, width=11)
    bottom = np.zeros(len(by_horizon))
    for name, colour in _PARTS.items():
        parts.bar(by_horizon.index, by_horizon[name], bottom=bottom, color=colour, label=name)
        bottom = bottom + by_horizon[name].to_numpy()
    for percent, colour in ((50, style.BLUE), (95, style.RED)):
        coverage.plot(100 * by_horizon[f"coverage_{percent}"], "o-", color=colour, label=f"{percent}% interval")
        coverage.axhline(percent, color=colour, linewidth=0.8, linestyle=":")
    dates.plot(by_date["wis"], ".-", color=style.BLUE, label="forecasts")
    if compared := "baseline_wis" in by_date:
        parts.plot(by_horizon["baseline_wis"], "o", color=style.BLACK, label="baseline")
        dates.plot(by_date["baseline_wis"], ".-", color=style.BLACK, label="baseline")
        places.axhline(1, color=style.BLACK, linewidth=0.8)
    worst = by_location["relative_wis" if compared else "wis"].nlargest(_MOST_LOCATIONS)
    places.bar(range(len(worst)), worst.replace(np.inf, np.nan), color=style.BLUE)
    places.set_xticks(range(len(worst)), [style.plain(name, 12) for name in worst.index], rotation=90, fontsize=8)
    places.set(xlabel="the worst locations", ylabel="relative WIS" if compared else "mean WIS")
    parts.set(xlabel="horizon, weeks", ylabel="mean WIS", xticks=by_horizon.index)
    coverage.set(xlabel="horizon, weeks", ylabel="% of counts inside", xticks=by_horizon.index, ylim=(0, 101))
    style.time_axis(dates, by_date.index.to_numpy(), 6)
    style.count_axis(dates, "mean WIS by reference date")
    for axis in (parts, coverage, dates):
        axis.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=8, columnspacing=1)
    return figure
