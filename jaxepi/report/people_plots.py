"""Plots of people by days, and of the contact graph over time."""

from typing import Any

import matplotlib.colors
import matplotlib.dates
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.data.people.contacts import Contacts
from jaxepi.report import style

_MOST_ROWS = 300
_MOST_NAMED = 80
_MOST_NODES = 400
_RISK = matplotlib.colors.PowerNorm(0.5, 0, 1)


def plot_risk(risk: xr.DataArray) -> Figure:
    """Chances by (date, person). Those most at risk are shown, in order of their peak."""
    figure, (axis,) = style.panels(height=_height(risk))
    image = _grid(axis, risk, risk.values, cmap="magma_r", norm=_RISK)
    figure.colorbar(image, ax=axis, label="chance of being infected", ticks=[0, 0.01, 0.1, 0.25, 0.5, 1])
    return figure


def plot_compartments(states: xr.DataArray, names: tuple[str, ...]) -> Figure:
    """Positions in ``names`` by (date, person), in order of the first change."""
    figure, (axis,) = style.panels(height=_height(states))
    colours = ["#eeeeee", *(style.PALETTE[1:] * len(names))[: len(names) - 1]]
    _grid(
        axis,
        states,
        states.values > 0,
        cmap=matplotlib.colors.ListedColormap(colours),
        vmin=-0.5,
        vmax=len(names) - 0.5,
    )
    for name, colour in zip(names, colours, strict=True):
        axis.fill([], [], color=colour, label=name)
    style.legend_above(figure)
    return figure


def plot_graph(contacts: Contacts, risk: xr.DataArray, dates: Any = None) -> Figure:
    """The graph on some dates, by default six, with nodes shaded by risk. A large one shows those most at risk."""
    import networkx

    days = style.chosen_days(contacts.dates, dates, 6)
    shown = np.sort(np.argsort(-1.0 * risk.values.max(axis=0), kind="stable")[:_MOST_NODES])
    graphs = [
        contacts.to_networkx(str(contacts.dates[day])[:10]).subgraph(contacts.people[i] for i in shown) for day in days
    ]
    layout = networkx.spring_layout(networkx.compose_all(graphs), seed=0, weight=None)
    figure, axes = style.panels(len(days), columns=3, height=2.8)
    for axis, day, graph in zip(axes, days, graphs, strict=True):
        networkx.draw_networkx_edges(graph, layout, ax=axis, alpha=min(0.6, 8 / max(graph.size(), 1) ** 0.6), width=0.6)
        x, y = np.transpose([layout[contacts.people[i]] for i in shown])
        size = np.clip(2500 / len(shown), 10, 150)
        dots = axis.scatter(
            x,
            y,
            s=size,
            c=1.0 * risk.values[day, shown],
            cmap="magma_r",
            norm=_RISK,
            edgecolors=style.GREY,
            linewidths=0.4,
            zorder=3,
        )
        axis.set_title(style.day_title(contacts.dates[day]), fontsize=10)
        axis.set_axis_off()
    figure.colorbar(dots, ax=axes, label="chance of being infected", shrink=0.7, ticks=[0, 0.01, 0.1, 0.25, 0.5, 1])
    return figure


def _height(values: xr.DataArray) -> float:
    people = values.sizes["person"]
    return max(4.8, 0.115 * people) if people <= _MOST_NAMED else 4.8


def _grid(axis: Axes, values: xr.DataArray, interest: np.ndarray, **colours: Any) -> Any:
    peak = 1.0 * interest.max(axis=0)
    rows = np.argsort(-peak, kind="stable")[:_MOST_ROWS]
    rows = rows[np.lexsort((interest.argmax(axis=0)[rows], peak[rows] < 0.5 * peak.max()))]
    dates = values["date"].values
    times = matplotlib.dates.date2num(dates) if dates.dtype.kind == "M" else dates
    image = axis.imshow(
        values.values[:, rows].T,
        aspect="auto",
        interpolation="nearest",
        extent=(times[0] - 0.5, times[-1] + 0.5, len(rows) - 0.5, -0.5),
        **colours,
    )
    named = len(rows) <= _MOST_NAMED
    axis.set_yticks(
        range(len(rows) * named), [style.plain(name, 20) for name in values["person"].values[rows]] * named, fontsize=7
    )
    axis.set_ylabel("people" if len(rows) == len(peak) else f"{len(rows)} of {len(peak):,} people")
    axis.grid(False)
    style.time_axis(axis, dates)
    return image
