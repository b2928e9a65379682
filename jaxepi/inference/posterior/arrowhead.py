"""Matrices for unknowns that are shared or belong to one group, whose cost grows only as the number of groups.

A vector holds the shared unknowns, and then each group's in turn. With no groups, these are ordinary matrices.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float


class BlockArrowhead(NamedTuple):
    """As a map it is lower triangular: a group's unknowns follow the shared ones. As a precision it is symmetric."""

    shared: Float[np.ndarray, "shared given"]
    across: Float[np.ndarray, "group own given"]
    own: Float[np.ndarray, "group own own"]

    @staticmethod
    def dense(matrix: np.ndarray) -> "BlockArrowhead":
        """With every unknown shared."""
        return BlockArrowhead(matrix, np.zeros((0, 0, matrix.shape[1])), np.zeros((0, 0, 0)))

    @staticmethod
    def apart(shared: np.ndarray, own: np.ndarray) -> "BlockArrowhead":
        """With nothing across."""
        return BlockArrowhead(shared, np.zeros((*own.shape[:2], shared.shape[1])), own)

    @property
    def columns(self) -> int:
        return self.shared.shape[1] + self.own.shape[0] * self.own.shape[1]

    def parts(self, vectors: Any) -> tuple[Any, Any]:
        """The shared entries of vectors, and the rest by group."""
        shared = vectors.shape[-1] - self.own.shape[0] * self.own.shape[1]
        return vectors[..., :shared], vectors[..., shared:].reshape(*vectors.shape[:-1], *self.own.shape[:2])

    def times(self, vectors: Any, xp: Any = np) -> Any:
        """The map of each vector, in NumPy or ``jax.numpy``."""
        if not self.own.size:
            return vectors @ self.shared.T
        shared, own = self.parts(vectors)
        followed = xp.tensordot(shared, self.across, (-1, -1))
        return _joined(shared @ self.shared.T, followed + xp.sum(self.own * own[..., None, :], axis=-1), xp)

    def transposed_times(self, vectors: np.ndarray) -> np.ndarray:
        shared, own = self.parts(vectors)
        pulled = shared @ self.shared + np.tensordot(own, self.across, 2)
        return _joined(pulled, (own[..., None, :] @ self.own)[..., 0, :])

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """The inverse of ``times``."""
        shared, own = self.parts(vectors)
        shared = np.linalg.solve(self.shared, shared[..., None])[..., 0]
        rest = own - np.tensordot(shared, self.across, (-1, -1))
        return _joined(shared, np.linalg.solve(self.own, rest[..., None])[..., 0])

    def after(self, first: "BlockArrowhead") -> "BlockArrowhead":
        """The product of two maps."""
        across = self.across @ first.shared + self.own @ first.across
        return BlockArrowhead(self.shared @ first.shared, across, self.own @ first.own)

    def plus(self, other: "BlockArrowhead", factor: float = 1.0) -> "BlockArrowhead":
        return BlockArrowhead(*(mine + factor * theirs for mine, theirs in zip(self, other, strict=True)))

    def diagonal(self, rotation: "BlockArrowhead | None" = None) -> np.ndarray:
        """Of a precision, perhaps along other axes, which must have nothing across."""
        if rotation is None:
            return _joined(np.diagonal(self.shared), np.diagonal(self.own, 0, 1, 2))
        pairs = (rotation.shared, self.shared), (rotation.own, self.own)
        return _joined(*(np.sum(axes * (matrix @ axes), axis=-2) for axes, matrix in pairs))

    def inverse_root(self, least: float = 0.01) -> "BlockArrowhead":
        """The map R with ``R.T @ self @ R = I``. Flat and upturned directions get a finite length."""
        own = inverse_root(self.own, least)
        felt = own.swapaxes(1, 2) @ self.across
        shared = inverse_root(self.shared - np.tensordot(felt, felt, ((0, 1), (0, 1))), least)
        return BlockArrowhead(shared, -own @ felt @ shared, own)


def inverse_root(precision: Float[np.ndarray, "*batch n n"], least: float) -> Float[np.ndarray, "*batch n n"]:
    """As ``BlockArrowhead.inverse_root``, for ordinary matrices."""
    values, vectors = np.linalg.eigh(precision)
    return vectors / np.sqrt(np.maximum(np.abs(values), least))[..., None, :]


def _joined(shared: Any, own: Any, xp: Any = np) -> Any:
    return xp.concatenate([shared, own.reshape(*own.shape[:-2], own.shape[-2] * own.shape[-1])], axis=-1)
