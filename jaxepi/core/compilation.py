"""Help for XLA's CPU backend."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.experimental.xla_metadata import set_xla_metadata

Function = TypeVar("Function", bound=Callable[..., Any])


def fused(function: Function) -> Function:
    """Compile a function of arrays as one CPU kernel. Results are unchanged, and other devices ignore it.

    XLA's CPU runtime pays for each operation in a loop, which is most of the cost when arrays are tiny.
    Apply this outside ``grad``, and only to code without library calls (LAPACK, sorting, FFT).
    """
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        result = jitted(*args)
        if jax.default_backend() != "cpu":
            return result
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return cast(Function, call)
