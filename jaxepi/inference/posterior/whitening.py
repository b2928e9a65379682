"""Coordinates in which a posterior is close to a standard normal, funnels included.

Whitening by the Hessian at the mode is not enough when a scale, such as a random walk's, sets the
precision of other unknowns: the centred form has a funnel where data are weak, and the non-centred form
where they are strong. Here each direction is rescaled by its own conditional precision, so it is as
centred as the data warrant. The map is exact whatever its coefficients; they only affect efficiency.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi.core.contact_arrays import take
from jaxepi.inference.posterior.arrowhead import BlockArrowhead, inverse_root

Vector = Float[np.ndarray, " unknown"]
Gradients = Callable[[Float[np.ndarray, "point unknown"]], Float[np.ndarray, "point unknown"]]

_LARGEST_SHARE = 0.99
_LARGEST_SATURATION = 30.0
_COLOURS = 4
FINE_STEP = 1e-7
"""For differences of the gradient, before any whitening."""
_NEARLY_ZERO = 1e-12
_TIE_BREAK = 7
"""Each scale weighs one part in this many more than the last, so that like walks get separate eigenvectors."""
_PRIOR_DRAWS = 5
"""A covariance is shrunk to the identity as if by this many more draws than it has dimensions."""


class Whitening(NamedTuple):
    """A map from white coordinates to positions. The first entries of ``u`` are the scales' offsets, d::

        u = offset + linear @ white
        f = (1 + saturation) / (saturation + exp(-power * d)) - 1
        precision = 1 + share @ f
        position = centre + (basis @ (pull @ f / precision + u / sqrt(precision)))[place]

    ``share`` is the part of each direction's precision that is due to each scale, and ``pull`` moves its
    conditional mean. ``saturation`` lets a scale stop mattering, as overdispersion does near the Poisson.
    ``place`` says where each unknown stands once they are in order: scales, other shared ones, then group by group.
    """

    offset: Vector
    linear: BlockArrowhead
    power: Float[np.ndarray, " scale"]
    saturation: Float[np.ndarray, " scale"]
    share: Float[np.ndarray, "unknown scale"]
    pull: Float[np.ndarray, "unknown scale"]
    centre: Vector
    basis: BlockArrowhead
    place: Int[np.ndarray, " unknown"]

    def position(self, white: Float[ArrayLike, " unknown"]) -> tuple[Float[Array, " unknown"], Float[Array, ""]]:
        """The position, and the log Jacobian up to a constant."""
        u = self.offset + self.linear.times(jnp.asarray(white), jnp)
        f = (1 + self.saturation) / (self.saturation + jnp.exp(-self.power * u[: len(self.power)])) - 1
        precision = 1 + jnp.sum(self.share * f[None], axis=1)
        inner = jnp.sum(self.pull * f[None], axis=1) / precision + u / jnp.sqrt(precision)
        return self.centre + take(self.basis.times(inner, jnp), self.place), -0.5 * jnp.sum(jnp.log(precision))

    def white(self, position: Vector) -> Vector:
        """The inverse of ``position``."""
        inner = self.basis.solve(self.in_order(position - self.centre))
        f = _response(self.power * inner[: len(self.power)], self.saturation)
        precision = 1 + self.share @ f
        return self.linear.solve((inner - self.pull @ f / precision) * np.sqrt(precision) - self.offset)

    def in_order(self, positions: np.ndarray) -> np.ndarray:
        """Positions in the order of the white coordinates."""
        return positions[..., np.argsort(self.place)]

    def composed(self, offset: Vector, linear: BlockArrowhead) -> "Whitening":
        """New white coordinates w, such that the present ones are ``offset + linear @ w``."""
        return self._replace(offset=self.offset + self.linear.times(offset), linear=self.linear.after(linear))

    @property
    def free(self) -> BlockArrowhead:
        """The axes of all the unknowns but the scales."""
        axes = BlockArrowhead.apart(np.eye(len(self.basis.shared)), _identities(self.basis.own.shape))
        return axes._replace(shared=axes.shared[:, len(self.power) :], across=axes.across[..., len(self.power) :])


def identity(density: Any) -> Whitening:
    """The whitening that only puts a density's unknowns in order."""
    powers = density.precision_powers
    group_of = getattr(density, "group_of", np.full(len(powers), -1))
    size = len(powers)
    power = powers[powers != 0]
    groups = group_of.max(initial=-1) + 1
    own = int(np.sum(group_of == 0))
    axes = BlockArrowhead.apart(np.eye(size - groups * own), _identities((groups, own, own)))
    zeros = np.zeros((size, len(power)))
    place = np.argsort(np.lexsort((powers == 0, group_of)))
    return Whitening(
        offset=np.zeros(size),
        linear=axes,
        power=power,
        saturation=0 * power,
        share=zeros,
        pull=zeros,
        centre=np.zeros(size),
        basis=axes,
        place=place,
    )


def curvature(gradients: Gradients, point: Vector, directions: BlockArrowhead, step: float = 1e-5) -> BlockArrowhead:
    """Minus the Hessian along some directions, by differences of the gradient, which is already compiled.

    Groups barely feel one another, so many are moved at once, with signs that let what they do feel cancel.
    """
    (groups, own, shared), colours = directions.across.shape, min(len(directions.own), _COLOURS)
    group = np.arange(groups)
    signs = np.sign(np.random.default_rng(0).normal(size=(groups,)))
    together = np.einsum("cg,jk->cjgk", signs * np.equal.outer(np.arange(colours), group % _COLOURS), np.eye(own))
    together = np.pad(together.reshape(colours * own, groups * own), ((0, 0), (shared, 0)))
    scores = gradients(np.vstack([point, point + step * directions.times(np.eye(shared, directions.columns))]))
    scores = np.vstack([scores, gradients(point + step * directions.times(together))]) if groups else scores
    changes = np.nan_to_num(directions.transposed_times(scores[0] - scores[1:]) / step, posinf=0, neginf=0)
    of_shared, of_groups = directions.parts(changes)
    blocks = of_groups[shared:].reshape(colours, own, groups, own)[group % _COLOURS, :, group] * signs[:, None, None]
    return BlockArrowhead(_symmetric(of_shared[:shared]), np.moveaxis(of_groups[:shared], 0, -1), _symmetric(blocks))


def whitening_at(gradients: Gradients, centre: Vector, plain: Whitening) -> Whitening:
    """Measure the whitening near the mode given its scales. Points and gradients are in the order of ``plain``."""
    scales, root = len(plain.power), plain.free
    # With groups, the first measurement is rough, since large ones drown small ones.
    for _ in range(2 if root.own.size else 1):
        root = root.after(curvature(gradients, centre, root, step=FINE_STEP).inverse_root())
    here = curvature(gradients, centre, root)

    def change(scale: int, log_factor: float) -> tuple[BlockArrowhead, np.ndarray]:
        moved = centre + (np.arange(len(centre)) == scale) * log_factor / plain.power[scale]
        scores = np.nan_to_num(gradients(np.stack([centre, moved])), posinf=0, neginf=0)
        return curvature(gradients, moved, root).plus(here, -1), root.transposed_times(scores[1] - scores[0])

    saturation = plain.saturation.copy()
    share = plain.share.copy()
    pull = plain.pull.copy()
    changes = [(change(scale, 1.0), change(scale, -1.0)) for scale in range(scales)]
    # A walk's steps have prior precision scale**-2. Its eigenvectors go from prior-led to data-led.
    walks = [(up[0], 1 + rank / _TIE_BREAK) for rank, (up, _) in enumerate(changes) if plain.power[rank] == -2]
    weighted = walks or [(up[0], 1.0) for up, _ in changes]
    total = reduce(lambda so_far, term: so_far.plus(*term), weighted, here.plus(here, -1))
    rotation = BlockArrowhead.apart(np.linalg.eigh(total.shared)[1], np.linalg.eigh(total.own)[1])
    for rank, (up, down) in enumerate(changes):
        ratio = np.sum(up[0].diagonal()) / max(-np.sum(down[0].diagonal()), _NEARLY_ZERO)
        if plain.power[rank] > 0:
            ratio = -(up[1] @ down[1]) / max(down[1] @ down[1], _NEARLY_ZERO)
        saturation[rank] = np.clip((1 - ratio / np.e) / max(ratio - 1 / np.e, _NEARLY_ZERO), 0, _LARGEST_SATURATION)
        span = _response(1.0, saturation[rank]) - _response(-1.0, saturation[rank])
        share[scales:, rank] = up[0].plus(down[0], -1).diagonal(rotation).clip(0) / span
        pull[scales:, rank] = rotation.transposed_times(up[1] - down[1]) / span
    share /= np.maximum(share.sum(axis=1, keepdims=True) / _LARGEST_SHARE, 1)
    turned = root.after(rotation)
    shared = np.hstack([np.eye(len(turned.shared), scales), turned.shared])
    basis = BlockArrowhead(shared, np.pad(turned.across, ((0, 0), (0, 0), (scales, 0))), turned.own)
    return plain._replace(saturation=saturation, share=share, pull=pull, centre=centre[plain.place], basis=basis)


def refit(
    whitening: Whitening, draws: Float[np.ndarray, "draw unknown"], scores: Float[np.ndarray, "draw unknown"]
) -> tuple[Vector, BlockArrowhead]:
    """A correction to ``whitening`` from draws and their gradients, for ``Whitening.composed``.

    The covariance is the geometric mean of that of the draws and the inverse of that of the gradients. It
    minimises the Fisher divergence, and for a normal posterior is right from very few draws.
    """

    def shrunk(samples: np.ndarray) -> np.ndarray:
        centred, size = np.moveaxis(samples - samples.mean(axis=0), 0, -1), samples.shape[-1]
        return (centred @ centred.swapaxes(-1, -2) + (size + _PRIOR_DRAWS) * np.eye(size)) / (
            len(samples) + size + _PRIOR_DRAWS
        )

    def root_of(draws: np.ndarray, scores: np.ndarray) -> np.ndarray:
        root = inverse_root(shrunk(scores), least=_NEARLY_ZERO)
        inverse = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(inverse @ shrunk(draws) @ inverse.swapaxes(-1, -2))
        return root @ vectors * values.clip(_NEARLY_ZERO)[..., None, :] ** 0.25

    return draws.mean(axis=0), BlockArrowhead.apart(
        *map(root_of, whitening.linear.parts(draws), whitening.linear.parts(scores))
    )


def _identities(shape: tuple[int, ...]) -> np.ndarray:
    return np.zeros(shape) + np.eye(shape[-1])


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def _response(log_factor: np.ndarray | float, saturation: np.ndarray) -> np.ndarray:
    return (1 + saturation) / (saturation + np.exp(-log_factor)) - 1
