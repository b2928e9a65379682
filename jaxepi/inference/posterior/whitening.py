"""Coordinates in which a posterior is close to a standard normal, funnels included.

Whitening by the Hessian at the mode is not enough when a scale, such as a random walk's, sets the
precision of other unknowns: the centred form has a funnel where data are weak, and the non-centred form
where they are strong. Here each direction is rescaled by its own conditional precision, so it is as
centred as the data warrant. The map is exact whatever its coefficients; they only affect efficiency.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Vector = Float[np.ndarray, " unknown"]
Matrix = Float[np.ndarray, "unknown unknown"]
Gradients = Callable[[Float[np.ndarray, "point unknown"]], Float[np.ndarray, "point unknown"]]

_LARGEST_SHARE = 0.99
_LARGEST_SATURATION = 30.0


class Whitening(NamedTuple):
    """A map from white coordinates to positions. The first entries of ``u`` are the scales' offsets, d::

        u = offset + linear @ white
        f = (1 + saturation) / (saturation + exp(-power * d)) - 1
        precision = 1 + share @ f
        position = centre + basis @ (pull @ f / precision + u / sqrt(precision))

    ``share`` is the part of each direction's precision that is due to each scale, and ``pull`` moves its
    conditional mean. ``saturation`` lets a scale stop mattering, as overdispersion does near the Poisson.
    """

    offset: Vector
    linear: Matrix
    power: Float[np.ndarray, " scale"]
    saturation: Float[np.ndarray, " scale"]
    share: Float[np.ndarray, "unknown scale"]
    pull: Float[np.ndarray, "unknown scale"]
    centre: Vector
    basis: Matrix

    def position(self, white: Float[ArrayLike, " unknown"]) -> tuple[Float[Array, " unknown"], Float[Array, ""]]:
        """The position, and the log Jacobian up to a constant."""
        u = self.offset + jnp.dot(self.linear, white)
        f = (1 + self.saturation) / (self.saturation + jnp.exp(-self.power * u[: len(self.power)])) - 1
        precision = 1 + jnp.sum(self.share * f[None], axis=1)
        inner = jnp.sum(self.pull * f[None], axis=1) / precision + u / jnp.sqrt(precision)
        return self.centre + jnp.dot(self.basis, inner), -0.5 * jnp.sum(jnp.log(precision))

    def white(self, position: Vector) -> Vector:
        """The inverse of ``position``."""
        inner = np.linalg.solve(self.basis, position - self.centre)
        f = _response(self.power * inner[: len(self.power)], self.saturation)
        precision = 1 + self.share @ f
        return np.linalg.solve(self.linear, (inner - self.pull @ f / precision) * np.sqrt(precision) - self.offset)

    def composed(self, offset: Vector, linear: Matrix) -> "Whitening":
        """New white coordinates w, such that the present ones are ``offset + linear @ w``."""
        return self._replace(offset=self.offset + self.linear @ offset, linear=self.linear @ linear)


def identity(powers: Vector) -> Whitening:
    """The whitening that changes nothing, with the shapes of one for these precision powers."""
    size, power = len(powers), powers[powers != 0]
    zeros = np.zeros((size, len(power)))
    return Whitening(np.zeros(size), np.eye(size), power, 0 * power, zeros, zeros, np.zeros(size), np.eye(size))


def curvature(
    gradients: Gradients,
    point: Vector,
    directions: Float[np.ndarray, "unknown direction"],
    step: float = 1e-5,
) -> Float[np.ndarray, "direction direction"]:
    """Minus the Hessian along some directions, by differences of the gradient, which is already compiled."""
    slopes = gradients(np.vstack([point, point + step * directions.T]))
    matrix = np.nan_to_num((slopes[0] - slopes[1:]) @ directions / step, posinf=0, neginf=0)
    return (matrix + matrix.T) / 2


def inverse_root(precision: Float[np.ndarray, "n n"], least: float = 0.01) -> Float[np.ndarray, "n n"]:
    """R with ``R.T @ precision @ R = I``. Flat and upturned directions get a finite length."""
    values, vectors = np.linalg.eigh(precision)
    return vectors / np.sqrt(np.maximum(np.abs(values), least))[None]


def whitening_at(gradients: Gradients, centre: Vector, powers: Vector) -> Whitening:
    """Measure the whitening at a point that is near the mode given its scales."""
    scales, axes = np.flatnonzero(powers).tolist(), np.eye(len(centre))
    root = axes[:, powers == 0]
    root = root @ inverse_root(curvature(gradients, centre, root, step=1e-7))
    here = curvature(gradients, centre, root)

    def change(scale: int, log_factor: float) -> tuple[np.ndarray, np.ndarray]:
        moved = centre + axes[scale] * log_factor / powers[scale]
        slopes = np.nan_to_num(gradients(np.stack([centre, moved])), posinf=0, neginf=0)
        return curvature(gradients, moved, root) - here, (slopes[1] - slopes[0]) @ root

    plain = identity(powers)
    saturation = plain.saturation.copy()
    share = plain.share.copy()
    pull = plain.pull.copy()
    changes = [(change(scale, 1.0), change(scale, -1.0)) for scale in scales]
    # A walk's steps have prior precision scale**-2. Its eigenvectors go from prior-led to data-led.
    walks = [up[0] * (1 + rank / 7) for rank, (up, _) in enumerate(changes) if powers[scales[rank]] == -2]
    rotation = np.linalg.eigh(sum(walks or [up[0] for up, _ in changes], 0 * here))[1]
    for rank, (up, down) in enumerate(changes):
        ratio = np.trace(up[0]) / max(-np.trace(down[0]), 1e-12)
        saturation[rank] = np.clip((1 - ratio / np.e) / max(ratio - 1 / np.e, 1e-12), 0, _LARGEST_SATURATION)
        span = _response(1.0, saturation[rank]) - _response(-1.0, saturation[rank])
        share[len(scales) :, rank] = np.sum(rotation * ((up[0] - down[0]) @ rotation), axis=0).clip(0) / span
        pull[len(scales) :, rank] = (up[1] - down[1]) @ rotation / span
    share /= np.maximum(share.sum(axis=1, keepdims=True) / _LARGEST_SHARE, 1)
    basis = np.hstack([axes[:, scales], root @ rotation])
    return plain._replace(saturation=saturation, share=share, pull=pull, centre=centre, basis=basis)


def refit(
    whitening: Whitening, draws: Float[np.ndarray, "draw unknown"], slopes: Float[np.ndarray, "draw unknown"]
) -> tuple[Vector, Matrix]:
    """A correction to ``whitening`` from draws and their gradients, for ``Whitening.composed``.

    The covariance is the geometric mean of that of the draws and the inverse of that of the gradients. It
    minimises the Fisher divergence, and for a normal posterior is right from very few draws.
    """
    size = len(whitening.centre)

    def shrunk(samples: np.ndarray) -> np.ndarray:
        centred = samples - samples.mean(axis=0)
        return (centred.T @ centred + (size + 5) * np.eye(size)) / (len(samples) + size + 5)

    root = inverse_root(shrunk(slopes), least=1e-12)
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ shrunk(draws) @ inverse.T)
    return draws.mean(axis=0), root @ vectors * values.clip(1e-12)[None] ** 0.25


def _response(log_factor: np.ndarray | float, saturation: np.ndarray) -> np.ndarray:
    return (1 + saturation) / (saturation + np.exp(-log_factor)) - 1
