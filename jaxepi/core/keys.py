"""Independent random streams from one seed."""

from typing import Any

import jax
import numpy as np
from jaxtyping import UInt32


def key_from(seed: int, *purpose: int) -> UInt32[np.ndarray, " 2"]:
    """The data of an independent JAX key for each purpose, made without compiling anything."""
    return np.random.SeedSequence(seed, spawn_key=purpose).generate_state(2)


def as_key(data: Any) -> jax.Array:
    """The key for the result of ``key_from``."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")
