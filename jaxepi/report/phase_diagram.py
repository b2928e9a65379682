"""Where undetected cases tip an epidemic into growth (Chen, Lu, Chang and Liu, figures 8 and 9)."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.models.population.undetected import UndetectedCases
from jaxepi.report import style

_MARKERS = "osD^vP*X"


def plot_phase_diagram(
    cases: UndetectedCases, *, marks: Mapping[str, tuple[float, float]] | None = None, **ranges: tuple[float, float]
) -> Figure:
    """Shade where R0 is above 1 as two fields of ``cases`` vary.

    Args:
        cases: The values of the other fields.
        marks: Named points, such as countries, as (horizontal, vertical).
        **ranges: The two fields, horizontal first, such as ``detected=(0, 1), beta_undetected=(0, 1)``.
    """
    unknown = sorted(ranges.keys() - vars(cases).keys(), key=str)
    if unknown:
        raise unknown_name("field", unknown[0], vars(cases))
    if len(ranges) != 2:
        raise InputError("Give the ranges of two fields, such as detected=(0, 1), beta_undetected=(0, 1).")
    grids = np.meshgrid(*(np.linspace(low + 1e-4 * (high - low), high, 300) for low, high in ranges.values()))
    with jax.enable_x64():
        r0 = np.asarray(replace(cases, **dict(zip(ranges, grids, strict=True))).r0)
    figure, (axis,) = style.panels(height=4.6, width=7.5)
    axis.contourf(*grids, r0, [-1, 1, r0.max() + 2], colors=[style.SKY, style.ORANGE], alpha=0.3)
    if r0.min() < 1 < r0.max():
        axis.contour(*grids, r0, [1], colors=style.BLACK)
    axis.fill([], [], color=style.ORANGE, alpha=0.3, label="outbreak")
    axis.fill([], [], color=style.SKY, alpha=0.3, label="under control")
    for index, (name, point) in enumerate((marks or {}).items()):
        axis.plot(
            *point,
            _MARKERS[index % len(_MARKERS)],
            color=style.BLACK,
            markerfacecolor="white",
            label=style.plain(name),
            clip_on=False,
        )
    axis.set(**dict(zip(("xlabel", "ylabel"), ranges, strict=True)))
    style.legend_above(figure)
    return figure
