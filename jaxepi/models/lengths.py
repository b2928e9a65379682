"""The few lengths to which runs are padded."""

from typing import Any

import numpy as np

from jaxepi.core.contact_arrays import rounded_up

WEEK = 7

_DAYS_AT_A_TIME = 32


def padded_length(days: int) -> int:
    """A multiple of 32, and coarser for long runs."""
    return max(next_multiple(days, _DAYS_AT_A_TIME), rounded_up(days))


def next_multiple(days: int, unit: int) -> int:
    """The least multiple of ``unit`` that is ``days`` or more."""
    return -(-days // unit) * unit


def to_length(array: Any, length: int, filler: Any = 0) -> np.ndarray:
    """An array cut or filled out along its first axis."""
    array = np.asarray(array)
    extra = np.full((max(length - len(array), 0), *array.shape[1:]), filler, array.dtype)
    return np.concatenate([array, extra])[:length]
