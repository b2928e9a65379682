"""Spread a batch or a list of tasks over every device, on every machine that ``jax.distributed`` has joined."""

import itertools
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxepi.compilation.devices import chosen_devices
from jaxepi.core.contact_arrays import rounded_up
from jaxepi.inference.parallel import join_pieces, padded_piece, parallel_map

_ROWS_A_CPU = 4
"""Few enough to stay in the cache. Being fixed, it lets any number of rows share one compiled program."""

_ROWS_AN_ACCELERATOR = 64

_LONGEST_WAIT_MS = 24 * 3600 * 1000
_MEETINGS = itertools.count()


def map_sharded(function: Callable[..., Any], shared: Any, batch: Any) -> Any:
    """Call a jitted ``function(shared, batch)`` on pieces of one size, and give every process the whole result.

    Every process must pass the same NumPy arrays. Under ``jax.default_device``, that device does it all.
    """
    chosen = jax.devices() if jax.config.jax_default_device is None else chosen_devices()
    if len({device.process_index for device in chosen}) > 1:
        _wait_for_every_process()
    length = len(jax.tree.leaves(batch)[0])
    devices = len(chosen)
    size = devices * (_ROWS_A_CPU if chosen[0].platform == "cpu" else _ROWS_AN_ACCELERATOR)
    mesh = Mesh(np.array(chosen), ("batch",))

    def placed(tree: Any, *axes: str) -> Any:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__), tree
        )

    everywhere = placed(shared)

    def piece(start: int) -> Any:
        result = function(everywhere, placed(padded_piece(batch, start, size), "batch"))
        return (
            multihost_utils.process_allgather(result, tiled=True) if mesh.is_multi_process else jax.device_get(result)
        )

    first = piece(0)
    later = range(size, length, size)
    # Several devices must all see the pieces in one order. A single one leaves cores for threads to use.
    return join_pieces([first, *(parallel_map(piece, later) if devices == 1 else map(piece, later))], length)


def device_count() -> int:
    """How many devices ``map_anywhere`` deals its tasks out to, over all machines."""
    return jax.process_count() * len(chosen_devices())


def map_anywhere(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Share batches of work among all devices and machines, and give every process all the results.

    Every process must pass the same items, and results must pickle.
    """
    processes = jax.process_count()
    if processes > 1:
        _wait_for_every_process()
    mine = items[jax.process_index() :: processes]
    # Each spreads over the cores by itself. With two at a time, one's programs run while the other is in Python.
    found = parallel_map(function, mine, max(len(chosen_devices()), 2))
    if processes == 1:
        return found
    _wait_for_every_process()
    turns = (found[turn] if turn < len(found) else None for turn in range(-(-len(items) // processes)))
    return [result for own in turns for result in _from_every_process(own)][: len(items)]


def on_every_process(claim: bool) -> bool:
    """Whether something is so on all machines. They must agree before they choose whether to work together."""
    if jax.process_count() == 1:
        return claim
    _wait_for_every_process()
    return all(_from_every_process(claim))


def _wait_for_every_process() -> None:
    """A collective operation waits only half a minute for the others, so they first meet at JAX's coordinator."""
    from jax._src.distributed import global_state

    if global_state.client is not None:
        global_state.client.wait_at_barrier(f"jaxepi {next(_MEETINGS)}", _LONGEST_WAIT_MS)


def _from_every_process(own: Any) -> list[Any]:
    content = np.frombuffer(pickle.dumps(own), np.uint8)
    lengths = multihost_utils.process_allgather(np.int32(len(content)))
    contents = multihost_utils.process_allgather(np.pad(content, (0, rounded_up(int(lengths.max())) - len(content))))
    return [pickle.loads(theirs[:length].tobytes()) for theirs, length in zip(contents, lengths, strict=True)]
