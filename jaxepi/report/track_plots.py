"""Plots of a tracked outbreak."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxepi.report import style

_COUNTS = {"infected": style.RED, "removed": style.BLUE}


def plot_caseload(table: pd.DataFrame, projections: xr.Dataset) -> Figure:
    """The infected and removed: reported, by the ridge filters, and the Bayesian filters' bands."""
    figure, (axis,) = style.panels()
    past, future = (table[table["predicted"] == flag] for flag in (False, True))
    future = future.head(max(len(past), 60))
    draws = projections.isel(date=slice(len(future) + 1))
    for name, colour in _COUNTS.items():
        axis.plot(past["date"], past[name], ".", color=colour, label=name)
        axis.plot(future["date"], future[name], "--", color=colour, label=f"{name}, ridge")
        style.band(axis, draws["date"].values, draws[name], colour, f"{name}, Bayesian 50% and 90%", alpha=0.5)
    style.count_axis(axis, "people")
    known = past[list(_COUNTS)].max().max()
    axis.set_ylim(top=1.1 * max(known, min(np.max(future[list(_COUNTS)].to_numpy(), initial=0), 10 * known), 1))
    style.time_axis(axis, past["date"].to_numpy())
    style.legend_above(figure)
    return figure


def plot_rates(table: pd.DataFrame, unsound: np.ndarray) -> Figure:
    """The last 60 days of beta and gamma, and of R on a logarithmic scale. Rates that were left out are grey."""
    figure, (rates, ratio) = style.panels(2, height=2.5)
    table = table.head(int((~table["predicted"]).sum()) + 14).tail(60 + 14)
    predicted = table["predicted"].shift(-1, fill_value=True)
    left_out = table["date"].isin(unsound)
    for axis, name, colour in ((rates, "beta", style.BLUE), (rates, "gamma", style.ORANGE), (ratio, "r", style.PURPLE)):
        axis.plot(
            table["date"], table[name].mask(predicted | left_out), ".-", color=colour, label=name.replace("r", "R")
        )
        axis.plot(table["date"], table[name].where(predicted), "--", color=colour)
        if left_out.any():
            axis.plot(table["date"], table[name].where(left_out), "x", color=style.GREY, label="left out")
        style.time_axis(axis, table["date"].to_numpy())
    ratio.axhline(1, color=style.BLACK, linewidth=0.8)
    rates.set_ylabel("rate per day")
    ratio.set(ylabel="R(t)", yscale="log")
    style.plain_log_ticks(ratio.yaxis)
    ratio.set_xlim(rates.get_xlim())
    style.legend_above(figure)
    return figure


def plot_one_day_ahead(table: pd.DataFrame) -> Figure:
    """Each day's prediction beside what was reported, and its error."""
    figure, (counts, errors) = style.panels(2, height=2.5)
    for name, colour in _COUNTS.items():
        counts.plot(table.index, table[name], ".", color=colour, label=name)
        counts.plot(table.index, table[f"{name}_predicted"], "--", color=colour, label=f"{name}, a day ahead")
        errors.plot(table.index, table[f"{name}_error"], ".-", color=colour)
    style.count_axis(counts, "people")
    errors.set_ylabel("error")
    errors.yaxis.set_major_formatter(PercentFormatter(1))
    for axis in (counts, errors):
        style.time_axis(axis, table.index.to_numpy())
    style.legend_above(figure)
    return figure
