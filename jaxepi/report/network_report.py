"""Plots and the HTML report of an outbreak on a network."""

from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxepi.data.sources import PathLike
from jaxepi.report import style
from jaxepi.report.pages import Section, write_page

if TYPE_CHECKING:
    from jaxepi.workflows.response.network_result import NetworkAnalysis


def plot_network(analysis: "NetworkAnalysis") -> Figure:
    """The degrees, and the final size against R0 and against each kind of distancing alone."""
    figure, (spread, size, contacts, gatherings) = style.panels(4, columns=2, height=3.0)
    degrees, figures = analysis.degrees, analysis.to_dict()
    r0, values = figures["r0"], np.asarray(degrees.degrees)
    grid = np.linspace(0, min(max(2 * r0, 4), figures["mean_excess_degree"]), 100)
    fractions = np.linspace(0, 1, 100)
    limits = np.unique(np.geomspace(1, values.max() + 1, 200).round())
    with jax.enable_x64():
        further, reached = map(np.asarray, degrees.excess)
        sizes = jax.vmap(lambda r, a, k: degrees.final_size(r, contact_fraction=a, gathering_limit=k))
        for axis, xs, settings in (
            (size, grid, (grid, 1, np.inf)),
            (contacts, fractions, (r0, fractions, np.inf)),
            (gatherings, limits, (r0, 1, limits)),
        ):
            axis.plot(xs, sizes(*np.array(np.broadcast_arrays(*settings), float)), color=style.GREEN, label="theory")
            axis.set_ylabel("share infected in the end")
    for x, y, colour, label in (
        (values, np.asarray(degrees.probabilities), style.BLUE, "degree"),
        (further, reached, style.ORANGE, "excess degree"),
    ):
        shown = (x > 0) & (y > 1e-9)
        spread.plot(x[shown], y[shown], ".", markersize=3, color=colour, label=label)
    spread.set(xlabel="contacts", ylabel="probability", xscale="log", yscale="log")
    size.set_xlabel("R0, with no distancing")
    contacts.set_xlabel(f"share of contacts kept, at R0 = {r0:.3g}")
    gatherings.set(xlabel=f"gathering limit, at R0 = {r0:.3g}", xscale="log")
    for axis, name in ((contacts, "contact_fraction"), (gatherings, "gathering_limit")):
        if r0 > 1:
            axis.axvline(figures[name], color=style.BLACK, linestyle="--", linewidth=0.8, label="no outbreak below")
    if analysis.simulated and np.isclose(figures["reproduction_number"], r0):
        size.plot(r0, analysis.simulated["final_size"], "D", color=style.RED, label="simulated")
    for ticks in (spread.xaxis, spread.yaxis, gatherings.xaxis):
        style.plain_log_ticks(ticks)
    style.legend_above(figure)
    return figure


def write_network_report(analysis: "NetworkAnalysis", path: PathLike) -> None:
    """The figures, the plots and the assumptions."""
    figures = analysis.to_dict()
    banner = f"At an R0 of {figures['r0']:.3g}, no outbreak is expected."
    if figures["final_size"] > 0:
        banner = (
            f"One case starts an outbreak with a chance of {figures['outbreak_chance']:.1%}, and it reaches "
            f"{figures['final_size']:.1%} of people. To prevent it, everyone must keep under "
            f"{figures['contact_fraction']:.0%} of their contacts, or those with {figures['gathering_limit']:,.0f} "
            f"contacts or more ({figures['share_removed']:.1%} of people) must withdraw."
        )
    sections = [Section("Theory", figures=[plot_network(analysis)], table=analysis.summary)]
    if analysis.simulated:
        table = pd.Series(analysis.simulated).rename_axis("figure").to_frame("value")
        sections.append(Section("Simulation on the graph", "Errors are standard errors.", table=table))
    sections.append(Section("Assumptions", points=list(analysis.notes)))
    write_page(path, "An outbreak on a network", banner, sections, warn=figures["final_size"] > 0)
