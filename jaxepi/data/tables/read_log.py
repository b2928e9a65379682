"""One line on what was read from each file. Commands print it; programs find it in the ``jaxepi`` log."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from jaxepi.core.errors import listing
from jaxepi.data.text.dates import day_labels, span_text

IN_MEMORY = "the data frame"
"""The name of a source that is no file. It gets no line, since workflows pass frames among themselves."""

LOG = logging.getLogger("jaxepi")
_MUTED = ContextVar("muted", default=False)


def note_read(
    source: object, columns: Iterable[str], rows: int, days: np.ndarray | None = None, dated: bool = True
) -> None:
    """Log the columns that were used, the number of rows, and the first and last of any days."""
    if _MUTED.get() or source == IN_MEMORY:
        return
    span = "" if days is None or not len(days) else f", {span_text(day_labels(np.sort(days), dated))}"
    size = "1 row" if rows == 1 else f"{rows:,} rows"
    LOG.info("Read %s: columns %s; %s%s.", source, listing(columns, 8), size, span)


@contextmanager
def unnoted() -> Iterator[None]:
    """Log nothing within, so that the caller can give one line for many files."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)
