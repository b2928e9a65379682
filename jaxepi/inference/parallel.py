"""Use every core and device without XLA flags: compiled programs release Python's lock."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np

from jaxepi.compilation.devices import as_here, chosen_devices, core_count

Item = TypeVar("Item")
Result = TypeVar("Result")

BATCH = 250


def worker_count() -> int:
    """How many programs can run at once."""
    return max(core_count(), len(chosen_devices()))


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item], workers: int = 0) -> list[Result]:
    """Map over threads, dealing the items out to the chosen devices, in the caller's precision."""
    if len(items) == 1:
        return [function(items[0])]
    # Naming even the default device would make JAX compile again.
    tasks = [as_here(function), *(as_here(function, device) for device in chosen_devices()[1:])]
    with _threads(workers or worker_count()) as pool:
        return list(pool.map(lambda index: tasks[index % len(tasks)](items[index]), range(len(items))))


def map_batches(function: Callable[[Any], Any], batch: Any, size: int = BATCH) -> Any:
    """Apply a jitted function to a pytree in pieces of one size, so any length needs one compilation."""
    length = len(jax.tree.leaves(batch)[0])

    def piece(start: int) -> Any:
        return jax.device_get(function(padded_piece(batch, start, size)))

    return join_pieces([piece(0), *parallel_map(piece, range(size, length, size))], length)


def padded_piece(batch: Any, start: int, size: int) -> Any:
    """``size`` rows of a pytree from ``start``, with its last row repeated past the end."""
    return jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(start, start + size), len(leaf) - 1)], batch)


def join_pieces(pieces: Sequence[Any], length: int) -> Any:
    """The results on padded pieces as one pytree, without the padding."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:length], *pieces)


@contextmanager
def ahead_of_need() -> Iterator[Callable[[Callable[[], Result]], Callable[[], Result]]]:
    """Start tasks, such as compilations, in the background. Starting one returns a way to wait for it."""
    with _threads(2) as pool:
        yield lambda task: pool.submit(as_here(task)).result


@contextmanager
def _threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that an interrupt does not wait for."""
    pool, interrupted = ThreadPoolExecutor(count), False
    try:
        yield pool
    except KeyboardInterrupt:
        interrupted = True
        raise
    finally:
        pool.shutdown(wait=not interrupted, cancel_futures=True)
