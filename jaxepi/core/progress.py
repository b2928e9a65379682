"""Progress bars for terminals and notebooks."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager
from typing import Any


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar, from any thread. ``show=None`` shows it only where a person is watching.

    Once the block is left, as on an interrupt, the function raises, and so ends the threads that still call it.
    """
    lock = threading.Lock()
    left = threading.Event()
    with _ticking(show, desc=label, total=total) as bar:

        def advance(steps: int) -> None:
            if left.is_set():
                raise CancelledError
            with lock:
                bar.update(steps)

        try:
            yield advance
        finally:
            left.set()


def stopwatch(label: str, show: bool | None) -> AbstractContextManager[Any]:
    """A label and the time so far, for work whose length is not known."""
    return _ticking(show, desc=label, bar_format="{desc}: {elapsed}")


@contextmanager
def _ticking(show: bool | None, **options: Any) -> Iterator[Any]:
    """A bar whose clock runs even while nothing advances it, as during compilation."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # tqdm then falls back on a text bar.
        from tqdm.auto import tqdm
    shown = (sys.stderr.isatty() or "ipykernel" in sys.modules) if show is None else show
    done = threading.Event()
    with tqdm(disable=not shown, leave=False, **options) as bar:

        def tick() -> None:
            while shown and not done.wait(1):
                bar.refresh()

        (clock := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield bar
        finally:
            done.set()
            clock.join()
