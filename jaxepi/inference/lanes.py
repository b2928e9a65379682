"""One function of many series, as one array program: ``lax.map`` over a CPU's cores, and ``vmap`` on an accelerator.

A member is what belongs to one series, such as its model. A lane is one piece of its work, such as a chain or a block
of draws. No lane's result depends on the others, so a series gets the same answer in any company.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxepi.compilation.devices import map_draws, side_by_side
from jaxepi.compilation.programs import program
from jaxepi.core.together import by_kind
from jaxepi.inference.parallel import BATCH, parallel_map, worker_count

_BLOCKS_SIDE_BY_SIDE = 16

Call = Callable[[Any], Any]
"""From the arguments of some lanes to their results, both along a first axis and in NumPy."""


def stacked(trees: Sequence[Any]) -> Any:
    """Pytrees of one shape along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def rows_of(tree: Any, rows: Any) -> Any:
    """One row of each array, or several."""
    return jax.tree.map(itemgetter(rows), tree)


def with_rows(tree: Any, rows: Any, new: Any) -> Any:
    """A copy with some rows of each array replaced."""

    def replaced(old: np.ndarray, own: np.ndarray) -> np.ndarray:
        copy = np.array(old)
        copy[rows] = own
        return copy

    return jax.tree.map(replaced, tree, new)


def shape_of(tree: Any) -> Hashable:
    """Equal for pytrees that can be stacked, and so share a program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), np.result_type(leaf).kind) for leaf in leaves)


class Lanes:
    """``function(lane, member, common, *static)`` for any lanes of some members.

    Args:
        function: Pure JAX, for one lane.
        members: Stacked.
        common: What all lanes share, and ``vmap`` leaves alone.
        static: Arguments that are no arrays.
        in_turn: How many lanes one call takes on a CPU. Above 1, a lane of zeros must cost nothing.
        a_member: How many lanes of each member one call takes on an accelerator.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        members: Any,
        common: Any = None,
        static: tuple[Any, ...] = (),
        *,
        in_turn: int = 1,
        a_member: int = 1,
    ) -> None:
        self._members, self._count = members, len(jax.tree.leaves(members)[0])
        self._side_by_side = side_by_side()
        # Members stand on shelves of a few fixed sizes, so that their number calls for no new program.
        self._shelf_size = _power_of_four(self._count) if self._side_by_side else in_turn
        self._width = self._shelf_size * a_member if self._side_by_side else in_turn
        self._fixed = common, function, static, self._side_by_side
        self._programs: dict[Any, Call] = {}

    def map(
        self, task: Callable[[Call, np.ndarray], Any], member_of: Int[np.ndarray, " lane"], *, brief: bool = False
    ) -> Any:
        """The joined results of ``task(call, lanes)`` on sets of lanes. ``brief`` work is not worth sharing out."""
        fair_share = len(member_of) if brief or self._side_by_side else math.ceil(len(member_of) / (2 * worker_count()))
        size, shelf_of = min(self._width, fair_share), member_of // self._shelf_size
        on_shelves = (np.flatnonzero(shelf_of == shelf) for shelf in np.unique(shelf_of))
        sets = [own[start : start + size] for own in on_shelves for start in range(0, len(own), size)]

        def run(own: np.ndarray) -> Any:
            return task(self._call_for(member_of[own]), own)

        results = list(map(run, sets)) if brief else parallel_map(run, sets)
        if len(results) == 1:
            return results[0]
        order = np.argsort(np.concatenate(sets))
        in_order = slice(None) if np.all(np.diff(order) > 0) else order
        return jax.tree.map(lambda *parts: np.concatenate(parts)[in_order], *results)

    def prepare(self, lane: Any) -> Callable[[], Any]:
        """Trace for lanes like this one, and return the compilation, which any thread can do."""
        own = self._filled((np.zeros(1, int), stacked([lane])))
        return along_lanes.prepare(own, self._shelf(0), *self._fixed)

    def _call_for(self, members: np.ndarray) -> Call:
        (shelf, *_), places = divmod(members, self._shelf_size)
        key = shelf, jax.config.jax_default_device
        if key not in self._programs:
            self._programs[key] = along_lanes.with_last(self._shelf(shelf), *self._fixed)

        def call(lanes: Any) -> Any:
            results = self._programs[key](self._filled((places, lanes)))
            lanes_there = None if self._width == 1 and not self._side_by_side else slice(len(places))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[lanes_there], results)

        return call

    def _shelf(self, shelf: int) -> Any:
        if self._shelf_size == 1:
            return rows_of(self._members, slice(shelf, shelf + 1))
        places = shelf * self._shelf_size + np.arange(self._shelf_size)
        return jax.device_put(rows_of(self._members, places.clip(max=self._count - 1)))

    def _filled(self, lanes: Any) -> Any:
        """Out to the width. Side by side, a copy of the last lane takes no more time."""

        def filled(leaf: np.ndarray) -> np.ndarray:
            spare = np.repeat(leaf[-1:], self._width - len(leaf), axis=0)
            return np.concatenate([leaf, spare if self._side_by_side else np.zeros_like(spare)])

        return jax.tree.map(filled, lanes)


@program(3, 4, 5, on_every_core=True)
def along_lanes(lanes: Any, shelf: Any, common: Any, function: Any, static: tuple[Any, ...], together: bool) -> Any:
    """``lanes`` has each one's place on the shelf, and its argument."""

    def one(lane: Any) -> Any:
        member = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else _row(leaf, lane[0]), shelf)
        return function(lane[1], member, common, *static)

    if together:
        return jax.vmap(one)(lanes)
    if len(lanes[0]) == 1:
        # An axis for the only lane would cost a copy here, and none in NumPy.
        return one(rows_of(lanes, 0))
    return jax.lax.map(one, lanes)


def _row(array: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _power_of_four(count: int) -> int:
    return 4 ** math.ceil(math.log2(count) / 2)


def over_draws(
    function: Callable[..., Any],
    series: Sequence[tuple[Any, Any]],
    *static: Any,
    block: int,
    common: Any = None,
    keep: Callable[[Any], Any] = lambda result: result,
) -> list[Any]:
    """``function(draw, member, common, *static)`` for each series' member and each of its draws.

    A lane is a ``block`` of draws. Each is given with whether it is real, or only fills its block out.
    Of the results, only what ``keep`` selects is gathered.
    """

    def of_one_shape(alike: list[tuple[Any, Any]]) -> list[Any]:
        members, draws = zip(*alike, strict=True)
        counts = np.array([len(jax.tree.leaves(own)[0]) for own in draws])
        blocks = -(-counts // block)
        starts = np.cumsum([0, *blocks]) * block
        places = [np.arange(number * block) for number in blocks]
        filled = [
            (rows_of(own, at.clip(max=count - 1)), at < count)
            for own, at, count in zip(draws, places, counts, strict=True)
        ]
        lanes = jax.tree.map(
            lambda *parts: np.concatenate(parts).reshape(blocks.sum(), block, *parts[0].shape[1:]), *filled
        )
        a_member = max(_BLOCKS_SIDE_BY_SIDE // _power_of_four(len(alike)), 1) if block >= BATCH else 1
        run = Lanes(_on_a_block, stacked(members), common, (function, *static), a_member=a_member)
        found = run.map(lambda call, own: keep(call(rows_of(lanes, own))), np.repeat(np.arange(len(alike)), blocks))
        found = jax.tree.map(lambda leaf: leaf.reshape(starts[-1], *leaf.shape[2:]), found)
        return [rows_of(found, slice(start, start + count)) for start, count in zip(starts, counts, strict=False)]

    return by_kind(of_one_shape, series, lambda own: shape_of((own[0], rows_of(own[1], 0))))


def _on_a_block(block: Any, member: Any, common: Any, function: Callable[..., Any], *static: Any) -> Any:
    return map_draws(lambda draw: function(draw, member, common, *static), block)
