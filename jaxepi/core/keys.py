"""Independent random streams from one seed."""

import enum
from typing import Any

import jax
import numpy as np
from jaxtyping import UInt32


class Purpose(enum.IntEnum):
    """What each stream of a population's fit is for. Changing a number would change the draws of every seed."""

    STARTS = 0
    SAMPLING = 1
    PRIOR = 2
    POSTERIOR_PREDICTIVE = 3
    PRIOR_PREDICTIVE = 4
    FUTURE_STEPS = 5
    REPORTS = 6
    PARTICLES = 7
    FILTER_TRIALS = 8
    FILTERING = 9
    FORECASTING = 10
    COMPLETENESS = 11
    NOWCAST = 12


def key_from(seed: int, *purpose: int) -> UInt32[np.ndarray, " 2"]:
    """The data of an independent JAX key for each purpose, made without compiling anything."""
    return np.random.SeedSequence(seed, spawn_key=purpose).generate_state(2)


def keys_from(random: np.random.Generator, count: int) -> UInt32[np.ndarray, "count 2"]:
    """The data of many keys, from a generator."""
    return random.integers(2**32, size=(count, 2), dtype=np.uint32)


def as_key(data: Any) -> jax.Array:
    """The key for the result of ``key_from``."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")
