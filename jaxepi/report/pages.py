"""Self-contained HTML from templates that escape every piece of text."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxepi.core.version import __version__
from jaxepi.data.files.output import number_text
from jaxepi.data.files.sources import PathLike
from jaxepi.data.files.staging import write_bytes
from jaxepi.report.style import png_bytes

_MOST_ROWS = 400
_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("jaxepi.report"), autoescape=True, trim_blocks=True)


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it, in this order. A ``whole_table`` is folded away under the ``table``."""

    title: str
    text: str = ""
    figures: list[Figure] = field(default_factory=list)
    table: pd.DataFrame | None = None
    points: list[str] = field(default_factory=list)
    whole_table: pd.DataFrame | None = None


def write_page(
    path: PathLike,
    title: str,
    banner: str,
    sections: list[Section],
    *,
    warn: bool = False,
    answer: str = "",
    doubts: Sequence[str] = (),
) -> None:
    """Write a report. Any ``answer`` and its ``doubts`` go before the banner, unless that is to ``warn``."""
    parts = [
        vars(section)
        | {
            "figures": [base64.b64encode(png_bytes(f)).decode() for f in section.figures],
            "table": _cells(section.table),
            "whole_table": _cells(section.whole_table),
            "points": [*section.points, *(note for figure in section.figures for note in getattr(figure, "notes", ()))],
        }
        for section in sections
    ]
    page = _TEMPLATES.get_template("page.html").render(
        title=title, banner=banner, warn=warn, answer=answer, doubts=doubts, sections=parts, version=__version__
    )
    write_bytes(path, page.encode())


def notebook_display(headline: str, table: pd.DataFrame, *, warn: bool = False) -> str:
    """A result as a headline over a table."""
    return _TEMPLATES.get_template("display.html").render(headline=headline, warn=warn, table=_cells(table, 40))


def _cells(table: pd.DataFrame | None, most: int = _MOST_ROWS) -> dict[str, Any] | None:
    if table is None:
        return None
    flat = table.head(most).reset_index() if any(table.index.names) else table.head(most)
    return {
        "header": [(str(name), pd.api.types.is_numeric_dtype(flat[name])) for name in flat],
        "rows": [[_text(value) for value in row] for row in flat.itertuples(index=False)],
        "more": len(table) - len(flat),
    }


def _text(value: Any) -> str:
    if value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, pd.Timestamp):
        return str(value.date())
    if isinstance(value, bool | np.bool_) or not isinstance(value, int | float | np.number):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:,}" if isinstance(value, int | np.integer) else number_text(float(value))
