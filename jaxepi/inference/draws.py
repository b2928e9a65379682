"""What every sampler shares: its result, and how it reports progress."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

CHUNK = 50
"""Iterations per call. Between calls Python can show progress and be interrupted."""

Progress = Callable[[int], Any]


class Draws(NamedTuple):
    """Positions, and statistics under ArviZ's names, each with leading axes (chain, draw)."""

    positions: Float[np.ndarray, "chain draw unknown"]
    stats: dict[str, np.ndarray]
