"""What a command says on standard error: what it read, and its warnings."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxepi.core.errors import JaxepiWarning
from jaxepi.core.findings import with_code

_CLEAR_LINE = "\r\x1b[K"


class _Lines(logging.Handler):
    """Prints each line once."""

    def __init__(self) -> None:
        super().__init__()
        self.shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        self.show(record.getMessage())

    def warn(self, message: Any, *_: Any, **__: Any) -> None:
        finding = getattr(message, "finding", None)
        self.show(f"Warning: {message if finding is None else with_code(finding)}")

    def show(self, line: str) -> None:
        if line not in self.shown:
            self.shown.add(line)
            print(_CLEAR_LINE * sys.stderr.isatty() + line, file=sys.stderr)


@contextmanager
def as_single_lines() -> Iterator[None]:
    """Show the ``jaxepi`` log and every warning as one line each."""
    lines = _Lines()
    log = logging.getLogger("jaxepi")
    level, propagate = log.level, log.propagate
    log.addHandler(lines)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxepiWarning)
            warnings.showwarning = lines.warn
            yield
    finally:
        log.removeHandler(lines)
        log.setLevel(level)
        log.propagate = propagate
