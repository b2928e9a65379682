"""The log densities of some series with their gradient, compiled once for the search and the sampler alike."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.compilation.programs import program
from jaxepi.inference.chains import CHUNK
from jaxepi.inference.lanes import Call, Lanes, rows_of, stacked
from jaxepi.inference.posterior.whitening import Gradients, Whitening, identity

Density = Any
"""A callable pytree from a flat position to its log density, with ``precision_powers`` and perhaps ``group_of``."""


SLOTS = CHUNK + 1
"""The points of one call: a chain's start, and then a chunk of its iterations."""
ONLY = np.zeros(1, int)
"""The rows of a target that has one series."""

_MOST_UNKNOWNS_IN_TURN = 250
"""With more, a lane is a call's work by itself, and worth a core of its own."""
_IN_TURN = 8


class Evaluation(NamedTuple):
    """The log density in white coordinates, and its gradient there."""

    value: Any
    gradient: Any

    @property
    def height(self) -> np.ndarray:
        """The value, or minus infinity if it or the gradient is not finite."""
        return np.where(np.isfinite(self.value) & np.isfinite(self.gradient).all(axis=-1), self.value, -np.inf)


@program()
def evaluate(white: Float[Array, " unknown"], whitening: Whitening, density: Density) -> Evaluation:
    """Evaluate a whitened density. Being jitted, it is traced once for all the programs that use it."""
    (position, log_jacobian), pull_back = jax.vjp(whitening.position, white)
    value, gradient = jax.value_and_grad(density)(position)
    return Evaluation(value + log_jacobian, pull_back((gradient, 1 + 0 * log_jacobian))[0])


def whitened(whitening: Whitening, density: Density) -> Callable[[Array], Array]:
    """The log density of white coordinates, as samplers take it."""

    @jax.custom_vjp
    def log_density(white: Array) -> Array:
        return evaluate(white, whitening, density).value

    log_density.defvjp(
        lambda white: tuple(evaluate(white, whitening, density)), lambda gradient, cotangent: (gradient * cotangent,)
    )
    return log_density


class Prober(NamedTuple):
    """A function for ``Lanes`` that evaluates the first ``probes`` of a lane's ``points``.

    It gives a ``table`` whose rows begin with each point, its gradient and its value.
    A sampler's own program can be one, so that the gradient is compiled once. ``idle`` has its further arguments.
    """

    function: Callable[..., Any]
    idle: dict[str, Any]


def probe(lane: dict[str, Array], member: tuple[Whitening, Density], _: None) -> dict[str, Array]:
    """The least that a ``Prober`` does."""

    def one(index: Array, table: Array) -> Array:
        point = lane["points"][index]
        value, gradient = evaluate(point, *member)
        return table.at[index].set(jnp.hstack([point, gradient, value]))

    blank = jnp.zeros((SLOTS, 2 * lane["points"].shape[1] + 1))
    return {"table": jax.lax.fori_loop(0, lane["probes"], one, blank)}


GRADIENT_ALONE = Prober(probe, {})


class Target:
    """The stacked ``densities`` of some series, each in the coordinates of its row of the ``whitening``.

    ``chains`` is how many lanes of each series an accelerator takes at once.
    """

    def __init__(self, densities: Density, whitening: Whitening, prober: Prober, chains: int = 4) -> None:
        self.densities, self.whitening, self.prober, self.chains = densities, whitening, prober, chains
        self.count, self.size = whitening.centre.shape
        self._is_small = self.size <= _MOST_UNKNOWNS_IN_TURN
        in_turn = _IN_TURN if self._is_small else 1
        self.lanes = Lanes(prober.function, (whitening, densities), in_turn=in_turn, a_member=chains)

    @staticmethod
    def of(densities: Sequence[Density], prober: Prober = GRADIENT_ALONE, chains: int = 4) -> "Target":
        """Densities of one shape, with their unknowns only put in order."""
        return Target(stacked(densities), stacked([identity(densities[0])] * len(densities)), prober, chains)

    def whitened_by(self, whitening: Whitening) -> "Target":
        return Target(self.densities, whitening, self.prober, self.chains)

    def __call__(self, series: Int[np.ndarray, " row"], white: Float[np.ndarray, "row point unknown"]) -> Evaluation:
        """At some points for each of these series, any of which may come more than once."""
        rows, points = white.shape[:2]
        blocks = -(-points // SLOTS)
        probes = np.tile(np.minimum(points - SLOTS * np.arange(blocks), SLOTS), rows)
        filled = np.zeros((rows, blocks * SLOTS, self.size))
        filled[:, :points] = white

        def task(call: Call, own: np.ndarray) -> Evaluation:
            table = call(self.lanes_at(filled.reshape(-1, SLOTS, self.size)[own], probes[own]))["table"][:, :points]
            return Evaluation(table[..., 2 * self.size], table[..., self.size : 2 * self.size])

        value, gradient = self.lanes.map(task, np.repeat(series, blocks), brief=self._is_small and blocks <= 2)
        return Evaluation(value.reshape(rows, -1)[:, :points], gradient.reshape(rows, -1, self.size)[:, :points])

    def gradients(self, series: Int[np.ndarray, " row"]) -> Gradients:
        return lambda points: self(series, points).gradient

    def lanes_at(
        self, points: Float[np.ndarray, "lane slot unknown"], probes: Int[np.ndarray, " lane"]
    ) -> dict[str, Any]:
        """The arguments of lanes that only probe."""
        idle = jax.tree.map(lambda value: np.zeros((len(points), *value.shape), value.dtype), self.prober.idle)
        return idle | {"points": points, "probes": probes}

    def prepare(self) -> Callable[[], Any]:
        """Trace the program, and return its compilation."""
        return self.lanes.prepare(rows_of(self.lanes_at(np.zeros((1, SLOTS, self.size)), np.zeros(1, int)), 0))


def evaluated_at(density: Density, positions: Float[np.ndarray, "*draw unknown"]) -> Evaluation:
    """One density and its gradient at positions, with no whitening."""
    target = Target.of([density])
    values, gradients = target(ONLY, target.whitening.in_order(positions).reshape(1, -1, target.size))
    unordered = gradients[0][:, target.whitening.place[0]]
    return Evaluation(values.reshape(positions.shape[:-1]), unordered.reshape(positions.shape))
