"""Run Markov chains in chunks: on a CPU in threads, and on an accelerator as one ``vmap``ped program."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxepi.compilation.devices import side_by_side
from jaxepi.compilation.programs import program
from jaxepi.inference.lanes import stacked
from jaxepi.inference.parallel import parallel_map

CHUNK = 50
"""Iterations per call. Between calls Python can show progress and be interrupted."""

Progress = Callable[[int], Any]
Record = dict[str, np.ndarray]
"""By chain and iteration: each ``position``, and statistics under ArviZ's names."""


class Draws(NamedTuple):
    """What a sampler gives.

    Attributes:
        positions: Of the density, by chain, draw and unknown.
        stats: By chain and draw, under ArviZ's names. The verdict reads ``diverging``.
        description: How they were made, in a sentence or two for the report.
    """

    positions: Float[np.ndarray, "chain draw unknown"]
    stats: Mapping[str, np.ndarray] = {}
    description: str = ""


class Chunk(NamedTuple):
    """``function(given, carry, *shared, *static) -> (carry, record)`` takes one chain through some iterations."""

    function: Callable[..., tuple[Any, Any]]
    shared: tuple[Any, ...]
    static: tuple[Any, ...] = ()

    def run(
        self, carries: Sequence[Any], given: Callable[[int, int], Any], lengths: Sequence[int], progress: Progress
    ) -> tuple[list[Any], Any]:
        """Each chain's last carry, and the records by (chain, iteration), cut to the sum of the chunks' ``lengths``.

        ``given(chain, chunk)`` is what a call takes afresh, such as its key.
        """
        together = side_by_side()
        chains = range(len(carries))

        def run(own: Sequence[int]) -> tuple[Any, Any]:
            gather = stacked if together else lambda parts: parts[0]
            carry = gather([carries[chain] for chain in own])
            shared = jax.device_put(self.shared)
            records = []
            for chunk, length in enumerate(lengths):
                fresh = gather([given(chain, chunk) for chain in own])
                carry, record = _call(self.function, together, self.static, fresh, carry, shared)
                records.append(jax.device_get(record))
                progress(len(own) * length)
            return jax.device_get(carry), jax.tree.map(lambda *parts: np.concatenate(parts, int(together)), *records)

        ends, record = run(chains) if together else stacked(parallel_map(run, [[chain] for chain in chains]))
        record = jax.tree.map(lambda values: values[:, : sum(lengths)], record)
        return [jax.tree.map(lambda values, chain=chain: values[chain], ends) for chain in chains], record


def in_chunks(iterations: int) -> list[int]:
    """The iterations that count in each chunk."""
    return [min(CHUNK, iterations - done) for done in range(0, iterations, CHUNK)]


@program(0, 1, 2, on_every_core=True)
def _call(function: Any, together: bool, static: tuple[Any, ...], given: Any, carry: Any, shared: Any) -> Any:
    def one(given: Any, carry: Any) -> Any:
        return function(given, carry, *shared, *static)

    return (jax.vmap(one) if together else one)(given, carry)
