"""Plots of an outbreak on a network."""

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxepi.models.network.degrees import Degrees
from jaxepi.report import style


def plot_network(degrees: Degrees, figures: dict[str, float]) -> Figure:
    """The degrees, and the final size against R0 and against each kind of distancing alone."""
    figure, (spread, size, contacts, gatherings) = style.panels(4, columns=2, height=3.0)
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
    if "simulated_final_size" in figures and np.isclose(figures["reproduction_number"], r0):
        size.plot(r0, figures["simulated_final_size"], "D", color=style.RED, label="simulated")
    for ticks in (spread.xaxis, spread.yaxis, gatherings.xaxis):
        style.plain_log_ticks(ticks)
    style.legend_above(figure)
    return figure
