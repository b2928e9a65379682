"""Decompose stacks of matrices without hanging.

On a CPU, jaxlib 0.10 deals a stack out to its pool of threads, and waits in one of them. When as many such calls run at
once as there are cores, they all wait for ever. A call on one matrix never waits, and jaxlib 0.12.1 deals nothing out.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

_STACKS_CAN_HANG = jax.__version_info__ < (0, 12, 1)


def on_each_matrix(function: Callable[..., Any], *stacks: Float[Array, "*stack _ _"]) -> Any:
    """A function of ``jnp.linalg``, taking the matrices in turn where that is needed, even under ``vmap``."""
    if not _STACKS_CAN_HANG:
        return function(*stacks)
    # The lambda hides the function's options, which sequential_vmap would trace.
    in_turn: Callable[..., Any] = sequential_vmap(lambda *matrices: function(*matrices))
    for _ in stacks[0].shape[:-2]:
        in_turn = jax.vmap(in_turn)

    @jax.custom_jvp
    def guarded(*stacks: Array) -> Any:
        return jax.lax.platform_dependent(*stacks, cpu=in_turn, default=function)

    # sequential_vmap has no reverse mode.
    guarded.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return guarded(*stacks)
