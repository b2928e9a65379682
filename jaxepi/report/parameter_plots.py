"""Plots of parameters: against their prior, and along their chains."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from jaxepi.binding.bound import scalar_draws
from jaxepi.report import style

_MOST_PARAMETERS = 12


def plot_prior_and_posterior(before: xr.Dataset, after: xr.Dataset) -> Figure:
    """Histograms of each scalar parameter. Where the two agree, the data said little."""
    prior = _scalars(before, most=None)
    posterior = _scalars(after)
    figure, axes = style.panels(len(posterior), columns=4, height=2.0, width=2.3 * min(len(posterior), 4) + 0.2)
    for axis, (name, draws) in zip(axes, posterior.items(), strict=True):
        samples = {"prior": prior[name].ravel()} if name in prior else {}
        samples["posterior"] = draws.ravel()
        ends = np.concatenate([np.quantile(sample, [0.01, 0.99]) for sample in samples.values()])
        wide = ends.min() > 0 and ends.max() > 30 * ends.min()
        for label, sample in samples.items():
            low, high = np.quantile(sample, [0.005, 0.995]).tolist()
            edges = np.geomspace(low, high, 25) if wide else np.linspace(low, high, 25)
            heights = np.histogram(sample, edges)[0]
            colour = style.GREY if label == "prior" else style.BLUE
            axis.stairs(heights / heights.max(), edges, fill=True, color=colour, alpha=0.55, label=label)
        axis.set(xscale="log" if wide else "linear", yticks=[])
        if wide:
            axis.xaxis.set_major_locator(LogLocator(numticks=3))
            axis.xaxis.set_major_formatter("{x:,.10g}")
            axis.minorticks_off()
        axis.set_xlabel(style.plain(name, 28))
        axis.spines["left"].set_visible(False)
    style.legend_above(figure)
    return figure


def plot_chains(posterior: xr.Dataset, r_hat: pd.Series) -> Figure:
    """Traces of the parameters with the highest R-hat."""
    scalars = _scalars(posterior, most=None)
    worst = r_hat.reindex(list(scalars)).sort_values(ascending=False).index[:3]
    figure, axes = style.panels(len(worst), columns=3, height=2.2)
    for axis, name in zip(axes, worst, strict=True):
        for chain, draws in enumerate(scalars[name][:8]):
            axis.plot(draws, color=style.PALETTE[chain], linewidth=0.5, alpha=0.7, label=f"chain {chain}")
        axis.set_xlabel("draw")
        axis.set_title(style.plain(name, 32), fontsize=10)
    style.legend_above(figure)
    return figure


def _scalars(draws: xr.Dataset, most: int | None = _MOST_PARAMETERS) -> dict[str, np.ndarray]:
    """(chain, draw) values by summary label. With a limit, scalars come first and a path gives only its ends."""
    every = {label: values for label, values in scalar_draws(draws) if np.ptp(values) > 1e-12 * np.abs(values).max()}
    if most is None:
        return every
    families: dict[str, list[str]] = {}
    for label in every:
        families.setdefault(label.partition("[")[0], []).append(label)
    chosen = [
        label
        for labels in sorted(families.values(), key=len)
        for label in (labels if len(labels) < 5 else [labels[0], labels[-1]])
    ]
    return {label: every[label] for label in chosen[:most]}
