"""What all plots share: colours that colour-blind readers can tell apart, real dates, and interval bands."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import matplotlib.ticker
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxepi.core.errors import InputError, listing
from jaxepi.core.findings import announce
from jaxepi.data.text.dates import day_label, listed, parse_time, span_text
from jaxepi.report.fonts import choose_fonts

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY, BLACK = PALETTE = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#777777", "#000000",
)  # fmt: skip

MOST_PANELS = 24


class _DisplayedFigure(Figure):
    """A figure that shows itself in a notebook. pyplot, with its global state, is never involved."""

    notes: Sequence[str] = ()

    def draw(self, renderer: Any) -> None:
        self.notes = announce(font_notes(self), code="output")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return png_bytes(self, dpi=80)


def font_notes(figure: Figure) -> list[str]:
    """Choose a figure's fonts, and give a note on any names that are then drawn as boxes."""
    undrawn = listing(choose_fonts(figure), 4)
    note = f"No installed font can draw {undrawn}, so the plot shows boxes. Install one for that script, such as Noto."
    return [note] if undrawn else []


def png_bytes(figure: Figure, dpi: int = 110) -> bytes:
    """A figure as PNG."""
    buffer = io.BytesIO()
    # savefig would lay the figure out twice.
    canvas, usual = figure.canvas, figure.dpi
    figure.dpi = dpi
    try:
        FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    finally:
        figure.dpi = usual
        figure.set_canvas(canvas)
    return buffer.getvalue()


def panels(count: int = 1, *, columns: int = 1, height: float = 3.4, width: float = 9.0) -> tuple[Figure, list[Axes]]:
    """A figure with this many axes, in rows. ``height`` is that of one row, in inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = _DisplayedFigure(figsize=(width, height * rows + 0.4), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.2)
        axis.set_axisbelow(True)
    return figure, axes


def group_panels(sizes: xr.DataArray) -> tuple[Figure, list[tuple[Axes, dict[str, Any]]]]:
    """A titled panel for each of the groups with the largest ``sizes``, and what selects it; or one for no groups."""
    if "group" not in sizes.dims:
        figure, (axis,) = panels()
        return figure, [(axis, {})]
    totals = sizes.sum(set(sizes.dims) - {"group"}).values
    groups = sizes["group"].values[np.sort(np.argsort(-totals, kind="stable")[:MOST_PANELS])]
    small = len(groups) > 3
    figure, axes = panels(len(groups), columns=3 if small else 1, height=2.2 if small else 2.8)
    for axis, group in zip(axes, groups, strict=True):
        axis.set_title(plain(group, 28), fontsize=10)
    if len(groups) < len(totals):
        figure.supxlabel(f"The {len(groups)} largest of {len(totals)} groups", fontsize=10)
    return figure, [(axis, {"group": group}) for axis, group in zip(axes, groups, strict=True)]


def plain(text: object, longest: int = 40) -> str:
    """A user's text, shortened, and with no dollar sign to start matplotlib's mathematics."""
    text = str(text)
    return (text if len(text) <= longest else text[: longest - 1] + "\u2026").replace("$", r"\$")


def chosen_days(labels: np.ndarray, wanted: Any, usual: int) -> list[int]:
    """The positions among ``labels`` of one date or several; by default, of ``usual`` evenly spaced ones."""
    if wanted is None:
        return np.unique(np.linspace(0, len(labels) - 1, usual).astype(int)).tolist()
    titles = list(map(day_title, labels))
    chosen = [day_label(*parse_time(time, "dates")) for time in listed(wanted)]
    if not chosen or not set(chosen) <= set(titles):
        raise InputError(f"Choose dates from {span_text(labels)}, not {wanted!r}.")
    return list(map(titles.index, chosen))


def day_title(label: Any) -> str:
    """A date or a day number, as a panel's title."""
    return str(label)[:10] if np.asarray(label).dtype.kind == "M" else f"day {label}"


def time_axis(axis: Axes, dates: np.ndarray, most_ticks: int = 9) -> None:
    """Label the horizontal axis with dates or day numbers."""
    if np.asarray(dates).dtype.kind != "M":
        axis.set_xlabel("day")
        axis.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(most_ticks, steps=[1, 2, 5, 10], integer=True))
        return
    first, last = axis.get_xlim()
    if len(dates) == 1 and last - first > 1000:  # Around a single date, matplotlib shows four years.
        axis.set_xlim(dates[0] - np.timedelta64(7, "D"), dates[0] + np.timedelta64(7, "D"))
    first, last = axis.get_xlim()
    # matplotlib's own choice has hours over a day or two, and crowds its ticks where a month ends.
    steps = [days for days in (1, 2, 3, 7, 14, 28) if last - first <= days * (most_ticks - 1)]
    locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=max(most_ticks, 6))
    if steps:
        locator = matplotlib.ticker.MultipleLocator(steps[0])
    axis.xaxis.set_major_locator(locator)
    formatter = matplotlib.dates.ConciseDateFormatter(locator)
    # By default a tick is a bare day, over a corner that names only the last month.
    formatter.formats[2] = formatter.zero_formats[2] = "%d %b"
    formatter.offset_formats[2] = "%Y"
    axis.xaxis.set_major_formatter(formatter)


def count_axis(axis: Axes, label: str) -> None:
    """Label the vertical axis as a count from zero, with thousands separators."""
    axis.set_ylabel(plain(label))
    axis.set_ylim(bottom=0)
    axis.yaxis.set_major_formatter(matplotlib.ticker.StrMethodFormatter("{x:,.10g}"))


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with a few plain numbers, which do not run together."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(matplotlib.ticker.LogLocator(subs=(1,) if high > 200 * low else (1, 3), numticks=6))
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_formatter("")
    if high < 5 * low:
        axis.set_major_locator(matplotlib.ticker.MaxNLocator(4))


def band(
    axis: Axes, dates: np.ndarray, draws: xr.DataArray | np.ndarray, colour: str, label: str, **line: Any
) -> np.ndarray:
    """The median of (draw, date) values with equal-tailed 50% and 90% intervals. Returns those five quantiles."""
    quantiles = np.quantile(np.asarray(draws), [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    if len(dates) == 1:
        axis.vlines([dates[0]] * 2, quantiles[:2, 0], quantiles[:2:-1, 0], color=colour, alpha=0.3, linewidth=6)
        line = line | {"marker": "o"}
    axis.fill_between(dates, quantiles[0], quantiles[4], color=colour, alpha=0.18, linewidth=0)
    axis.fill_between(dates, quantiles[1], quantiles[3], color=colour, alpha=0.3, linewidth=0)
    axis.plot(dates, quantiles[2], color=colour, linewidth=1.4, label=label, **line)
    return quantiles


def legend_above(figure: Figure) -> None:
    """One legend for all axes, outside them so that it covers no data."""
    entries = {
        label: handle for axis in figure.axes for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    fitting = int(11 * figure.get_figwidth() / (max(map(len, entries), default=0) + 6))
    columns = max(min(len(entries), fitting), 1)
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns, frameon=False)
