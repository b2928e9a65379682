"""Plots and the HTML report of a tracked outbreak."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxepi.data.sources import PathLike
from jaxepi.report import style
from jaxepi.report.pages import Section, write_page
from jaxepi.workflows.response.track_answers import describe

if TYPE_CHECKING:
    from jaxepi.workflows.response.track_result import Track

_COUNTS = {"infected": style.RED, "removed": style.BLUE}


def plot_caseload(track: "Track") -> Figure:
    """The infected and removed: reported, by the ridge filters, and the Bayesian filters' bands."""
    figure, (axis,) = style.panels()
    table = track.to_frame()
    past, future = (table[table["predicted"] == flag] for flag in (False, True))
    future = future.head(max(len(past), 60))
    draws = track.projections.isel(date=slice(len(future) + 1))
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


def plot_rates(track: "Track") -> Figure:
    """The last 60 days of beta and gamma, and of R on a logarithmic scale. Rates that were left out are grey."""
    figure, (rates, ratio) = style.panels(2, height=2.5)
    table = track.to_frame()
    table = table.head(int((~table["predicted"]).sum()) + 14).tail(60 + 14)
    predicted = table["predicted"].shift(-1, fill_value=True)
    left_out = table["date"].isin(track._left_out)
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


def plot_one_day_ahead(track: "Track") -> Figure:
    """Each day's prediction beside what was reported, and its error."""
    figure, (counts, errors) = style.panels(2, height=2.5)
    table = track.one_day_ahead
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


def write_track_report(track: "Track", path: PathLike) -> None:
    """The answers, the projection, the rates, the errors and the assumptions."""
    worst = track.one_day_ahead[["infected_error", "removed_error"]].tail(14).abs().max().max()
    accuracy = f"In the last two weeks the worst error was {worst:.1%}. " if np.isfinite(worst) else ""
    general = [
        "The filters carry recent trends in the rates forward. They cannot foresee a change in policy or reporting.",
        "On real series their intervals are too narrow: see the results in the manual.",
        "Only confirmed cases are counted, and they are taken as infectious until they recover or die.",
        "The Bayesian filters weigh days differently from ridge regression, "
        "so its estimate can fall outside their interval.",
    ]
    sections = [
        Section("Outlook", figures=[plot_caseload(track)], table=track.summary),
        Section("Rates", "The rates on a date lead to the next day. Dashes are projections.", [plot_rates(track)]),
        Section(
            "One day ahead",
            f"{accuracy}Small errors a day ahead do not vouch for the long run.",
            [plot_one_day_ahead(track)],
        ),
        Section("Assumptions", points=[*track.notes, *general]),
    ]
    write_page(
        path,
        "Tracking an outbreak",
        describe(track),
        sections,
        warn=track.contained < 0.9 or bool(track.doubts),
    )
