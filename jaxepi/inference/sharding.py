"""Spread the first axis of a batch over every device, on every machine that ``jax.distributed`` has joined."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def map_sharded(function: Callable[..., Any], shared: Any, batch: Any, most_each: int = 64) -> Any:
    """Call a jitted ``function(shared, batch)`` on pieces of one size, and give every process the whole result.

    Every process must pass the same NumPy arrays.
    """
    length, devices = len(jax.tree.leaves(batch)[0]), jax.device_count()
    pieces = -(-length // (most_each * devices))
    size = devices * -(-length // (pieces * devices))
    mesh = Mesh(np.array(jax.devices()), ("batch",))

    def placed(tree: Any, *axes: str) -> Any:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__), tree
        )

    everywhere = placed(shared)

    def piece(start: int) -> Any:
        rows = np.minimum(np.arange(start, start + size), length - 1)
        result = function(everywhere, placed(jax.tree.map(lambda leaf: leaf[rows], batch), "batch"))
        return multihost_utils.process_allgather(result, tiled=True) if jax.process_count() > 1 else result

    results = jax.device_get([piece(start) for start in range(0, length, size)])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:length], *results)
