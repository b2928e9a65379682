"""Where programs run, and whether like pieces of work go in turn, as suits a CPU, or side by side."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

_SERIES_A_CPU, _SERIES_AN_ACCELERATOR = 16, 1024
WIDTH_A_CORE = 100
"""An accelerator pays some 8 microseconds for each step of a loop, in which a core takes about this many."""

laid_side_by_side = jax.make_user_context(None)
"""``with laid_side_by_side(True)`` takes the accelerator's path on any device."""


def chosen_devices() -> list[Any]:
    """The device that ``jax.default_device`` has chosen, or else all of this machine's."""
    chosen = jax.config.jax_default_device
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side() -> bool:
    """Whether work is batched by ``vmap``. On a CPU that costs twice as much as taking it in turn."""
    forced = laid_side_by_side.value
    return chosen_devices()[0].platform != "cpu" if forced is None else forced


def series_at_once() -> int:
    """The size of a batch, which bounds the memory that many series need."""
    return _SERIES_AN_ACCELERATOR if side_by_side() else _SERIES_A_CPU


def map_draws(function: Callable[[Any], Any], draws: Any) -> Any:
    """A function of each draw, inside a program."""
    return jax.vmap(function)(draws) if side_by_side() else jax.lax.map(function, draws)


def where_it_pays(width: float) -> AbstractContextManager[Any]:
    """Keep narrow work on the CPU, unless the user has chosen a device.

    The ``width`` is how many groups or people, over all series, chains and particles, take each step at once.
    """
    if jax.config.jax_default_device is not None or jax.default_backend() == "cpu":
        return nullcontext()
    with suppress(RuntimeError):  # JAX_PLATFORMS has left the CPU out.
        if width < WIDTH_A_CORE * core_count():
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return nullcontext()


def where_it_ran() -> str:
    """The chosen device, in a sentence for the report."""
    device = chosen_devices()[0]
    if device.platform != "cpu":
        return f"It ran on the {device.platform.upper()} ({device.device_kind})."
    return "It ran on the CPU." if jax.default_backend() == "cpu" else "It ran on the CPU, and not on the accelerator."


def as_here(function: Callable[..., Result], device: Any = None) -> Callable[..., Result]:
    """A function that any thread runs in this one's precision, and by default on its device."""
    double, device = jax.config.read("jax_enable_x64"), device or jax.config.jax_default_device
    layout = laid_side_by_side.value

    def run(*arguments: Any, **options: Any) -> Result:
        with jax.enable_x64(double), jax.default_device(device), laid_side_by_side(layout):
            return function(*arguments, **options)

    return run
