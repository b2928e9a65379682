"""Progress bars for terminals and notebooks."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar, from any thread. ``show=None`` shows it only where a person is watching.

    Once the block is left, as on an interrupt, the function raises, and so ends the threads that still call it.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # tqdm then falls back on a text bar.
        from tqdm.auto import tqdm
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    lock, left = threading.Lock(), threading.Event()
    with tqdm(desc=label, total=total, disable=not (watched if show is None else show), leave=False) as bar:

        def advance(steps: int) -> None:
            if left.is_set():
                raise CancelledError
            with lock:
                bar.update(steps)

        try:
            yield advance
        finally:
            left.set()
