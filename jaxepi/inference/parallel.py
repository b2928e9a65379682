"""Use every core and device without XLA flags: compiled programs release Python's lock."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

BATCH = 250


def chosen_devices() -> list[Any]:
    """The device that ``jax.default_device`` has chosen, or else all of this machine's."""
    chosen = jax.config.jax_default_device
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def worker_count() -> int:
    """How many programs can run at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(cores, len(chosen_devices()))


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map over threads, dealing the items out to the chosen devices, in the caller's precision."""
    # Naming even the default device would make JAX compile again.
    tasks = [_as_here(function), *(_as_here(function, device) for device in chosen_devices()[1:])]
    with _threads(worker_count()) as pool:
        return list(pool.map(lambda index: tasks[index % len(tasks)](items[index]), range(len(items))))


def _as_here(function: Callable[..., Result], device: Any = None) -> Callable[..., Result]:
    """A function that any thread runs in this one's precision, and by default on its device."""
    double, device = jax.config.read("jax_enable_x64"), device or jax.config.jax_default_device

    def run(*arguments: Any) -> Result:
        with jax.enable_x64(double), jax.default_device(device):
            return function(*arguments)

    return run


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
        yield lambda task: pool.submit(_as_here(task)).result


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
