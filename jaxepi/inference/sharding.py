"""Spread the first axis of a batch over every device, on every machine that ``jax.distributed`` has joined."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxepi.inference.parallel import join_pieces, padded_piece

_MOST_ROWS_A_DEVICE = 64


def map_sharded(function: Callable[..., Any], shared: Any, batch: Any) -> Any:
    """Call a jitted ``function(shared, batch)`` on pieces of one size, and give every process the whole result.

    Every process must pass the same NumPy arrays.
    """
    length, devices = len(jax.tree.leaves(batch)[0]), jax.device_count()
    pieces = -(-length // (_MOST_ROWS_A_DEVICE * devices))
    size = devices * -(-length // (pieces * devices))
    mesh = Mesh(np.array(jax.devices()), ("batch",))

    def placed(tree: Any, *axes: str) -> Any:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__), tree
        )

    everywhere = placed(shared)

    def piece(start: int) -> Any:
        result = function(everywhere, placed(padded_piece(batch, start, size), "batch"))
        return multihost_utils.process_allgather(result, tiled=True) if jax.process_count() > 1 else result

    return join_pieces(jax.device_get([piece(start) for start in range(0, length, size)]), length)
