"""A map of spread, from the regions' coordinates."""

import matplotlib.colors
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxepi.binding.population.mixing import coordinates_of
from jaxepi.core.descriptions import PopulationDescription
from jaxepi.report import style


def plot_spread(model: PopulationDescription, states: xr.DataArray, dates: object = None) -> Figure:
    """The median share infected in each region on some dates, by default four. Area grows with population."""
    coordinates = coordinates_of(model)
    infected = states.sel(compartment=list(model.disease.infected)).sum("compartment")
    infected = infected.median("draw") if "draw" in infected.dims else infected
    shares = 1e5 * infected.isel(date=style.chosen_days(infected["date"].values, dates, 4))
    shares = shares / np.maximum(model.population, 1)
    scale = matplotlib.colors.LogNorm(max(float(shares.min()), 0.1), max(float(shares.max()), 1), clip=True)
    figure, axes = style.panels(shares.sizes["date"], columns=2, height=3.5)
    areas = 15 + 2000 / np.sqrt(len(coordinates)) * model.population / model.population.max()
    low = np.nanmin(coordinates, axis=0)
    high = np.nanmax(coordinates, axis=0)
    centre = (low + high) / 2
    narrowing = max(np.cos(np.radians(centre[0])), 0.2)
    reach = np.array([-0.8, 0.8]) * max(*((high - low) * (1, narrowing)), 0.01)
    for axis, share in zip(axes, shares, strict=True):
        dots = axis.scatter(
            coordinates[:, 1],
            coordinates[:, 0],
            s=areas,
            c=share.clip(0.1),
            norm=scale,
            cmap="viridis",
            edgecolors="white",
        )
        for name, (latitude, longitude) in zip(model.groups or (), coordinates, strict=True):
            if len(coordinates) <= style.MOST_PANELS:
                box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
                axis.annotate(
                    style.plain(name, 14),
                    (longitude, latitude),
                    (6, 6),
                    textcoords="offset points",
                    fontsize=8,
                    bbox=box,
                )
        axis.set(title=style.day_title(share["date"].values), xlabel="longitude", ylabel="latitude")
        axis.locator_params(nbins=4)
        axis.set(xlim=centre[1] + reach / narrowing, ylim=centre[0] + reach, aspect=1 / narrowing)
    figure.colorbar(dots, ax=axes, label="infected per 100,000 people", shrink=0.7)
    return figure
