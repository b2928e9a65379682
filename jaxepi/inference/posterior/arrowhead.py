"""Matrices for unknowns that are shared or belong to one group, whose cost grows only as the number of groups.

A vector holds the shared unknowns, and then each group's in turn. With no groups, these are ordinary matrices.
Matrices may come in a stack, one for each series. Each then takes one vector, or several along a further axis.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def _for_one_vector_too(method: Callable[[Any, np.ndarray], np.ndarray]) -> Callable[[Any, np.ndarray], np.ndarray]:
    @functools.wraps(method)
    def on_any(self: "BlockArrowhead", vectors: np.ndarray) -> np.ndarray:
        if vectors.ndim < self.shared.ndim:
            return method(self, vectors[..., None, :])[..., 0, :]
        return method(self, vectors)

    return on_any


class BlockArrowhead(NamedTuple):
    """As a map it is lower triangular: a group's unknowns follow the shared ones. As a precision it is symmetric."""

    shared: Float[np.ndarray, "*series shared given"]
    across: Float[np.ndarray, "*series group own given"]
    own: Float[np.ndarray, "*series group own own"]

    @staticmethod
    def dense(matrix: np.ndarray) -> "BlockArrowhead":
        """With every unknown shared."""
        return BlockArrowhead.apart(matrix, np.zeros((*matrix.shape[:-2], 0, 0, 0)))

    @staticmethod
    def apart(shared: np.ndarray, own: np.ndarray) -> "BlockArrowhead":
        """With nothing across."""
        return BlockArrowhead(shared, np.zeros((*own.shape[:-1], shared.shape[-1])), own)

    @property
    def blocks(self) -> tuple[int, int]:
        """The number of groups, and of each one's unknowns."""
        return self.own.shape[-3], self.own.shape[-2]

    @property
    def columns(self) -> int:
        return self.shared.shape[-1] + self.blocks[0] * self.blocks[1]

    def parts(self, vectors: Any) -> tuple[Any, Any]:
        """The shared entries of vectors, and the rest by group."""
        shared = vectors.shape[-1] - self.blocks[0] * self.blocks[1]
        return vectors[..., :shared], vectors[..., shared:].reshape(*vectors.shape[:-1], *self.blocks)

    def apply(self, vector: Float[Array, " column"]) -> Float[Array, " row"]:
        """``times`` inside a program, for one matrix and one vector."""
        if not self.own.size:
            return self.shared @ vector
        shared, own = self.parts(vector)
        by_group = jnp.tensordot(shared, self.across, (-1, -1)) + jnp.sum(self.own * own[:, None], axis=-1)
        return jnp.concatenate([self.shared @ shared, by_group.ravel()])

    @_for_one_vector_too
    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The map of each vector."""
        if not self.own.size:
            return vectors @ self.shared.mT
        shared, own = self.parts(vectors)
        return _joined(shared @ self.shared.mT, self._following(shared) + _in_each_group(own, self.own.mT))

    @_for_one_vector_too
    def transposed_times(self, vectors: np.ndarray) -> np.ndarray:
        if not self.own.size:
            return vectors @ self.shared
        shared, own = self.parts(vectors)
        pulled = shared @ self.shared + vectors[..., shared.shape[-1] :] @ _in_one_block(self.across)
        return _joined(pulled, _in_each_group(own, self.own))

    @_for_one_vector_too
    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """The inverse of ``times``."""
        shared, own = self.parts(vectors)
        shared = np.linalg.solve(self.shared, shared.mT).mT
        rest = np.moveaxis(own - self._following(shared), -3, -1)
        return _joined(shared, np.moveaxis(np.linalg.solve(self.own, rest), -1, -3))

    def after(self, first: "BlockArrowhead") -> "BlockArrowhead":
        """The product of two maps."""
        across = self.across @ first.shared[..., None, :, :] + self.own @ first.across
        return BlockArrowhead(self.shared @ first.shared, across, self.own @ first.own)

    def plus(self, other: "BlockArrowhead", factor: float = 1.0) -> "BlockArrowhead":
        return BlockArrowhead(*(mine + factor * theirs for mine, theirs in zip(self, other, strict=True)))

    def diagonal(self, rotation: "BlockArrowhead | None" = None) -> np.ndarray:
        """Of a precision, perhaps along other axes, which must have nothing across."""
        if rotation is None:
            return _joined(np.diagonal(self.shared, 0, -2, -1), np.diagonal(self.own, 0, -2, -1))
        pairs = (rotation.shared, self.shared), (rotation.own, self.own)
        return _joined(*(np.sum(axes * (matrix @ axes), axis=-2) for axes, matrix in pairs))

    def inverse_root(self, least: float = 0.01) -> "BlockArrowhead":
        """The map R with ``R.T @ self @ R = I``. Flat and upturned directions get a finite length."""
        own = inverse_root(self.own, least)
        felt = own.mT @ self.across
        shared = inverse_root(self.shared - _in_one_block(felt).mT @ _in_one_block(felt), least)
        return BlockArrowhead(shared, -own @ felt @ shared[..., None, :, :], own)

    def _following(self, shared: np.ndarray) -> np.ndarray:
        return (shared @ _in_one_block(self.across).mT).reshape(*shared.shape[:-1], *self.blocks)


def inverse_root(precision: Float[np.ndarray, "*batch n n"], least: float) -> Float[np.ndarray, "*batch n n"]:
    """As ``BlockArrowhead.inverse_root``, for ordinary matrices."""
    values, vectors = np.linalg.eigh(precision)
    return vectors / np.sqrt(np.maximum(np.abs(values), least))[..., None, :]


def _in_one_block(across: Float[np.ndarray, "*series group own given"]) -> Float[np.ndarray, "*series row given"]:
    *series, groups, own, given = across.shape
    return across.reshape(*series, groups * own, given)


def _in_each_group(vectors: Float[np.ndarray, "*series point group own"], matrices: np.ndarray) -> np.ndarray:
    return (vectors.swapaxes(-3, -2) @ matrices).swapaxes(-3, -2)


def _joined(shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    return np.concatenate([shared, own.reshape(*own.shape[:-2], own.shape[-2] * own.shape[-1])], axis=-1)
