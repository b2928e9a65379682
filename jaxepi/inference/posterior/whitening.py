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
Vectors = Float[np.ndarray, "*series unknown"]
Points = Float[np.ndarray, "*series point unknown"]
Gradients = Callable[[Points], Points]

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
    Every field may have a first axis of series.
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
        u = self.offset + self.linear.apply(jnp.asarray(white))
        f = (1 + self.saturation) / (self.saturation + jnp.exp(-self.power * u[: len(self.power)])) - 1
        precision = 1 + jnp.sum(self.share * f[None], axis=1)
        inner = jnp.sum(self.pull * f[None], axis=1) / precision + u / jnp.sqrt(precision)
        return self.centre + take(self.basis.apply(inner), self.place), -0.5 * jnp.sum(jnp.log(precision))

    def positions(self, white: Points) -> Points:
        """``position`` in NumPy, for many points."""
        u = self.offset[..., None, :] + self.linear.times(white)
        precision, shift = self._given_scales(u)
        moved = self.basis.times(shift + u / np.sqrt(precision))
        return self.centre[..., None, :] + np.take_along_axis(moved, self.place[..., None, :], -1)

    def white(self, positions: Points) -> Points:
        """The inverse of ``positions``."""
        inner = self.basis.solve(self.in_order(positions - self.centre[..., None, :]))
        precision, shift = self._given_scales(inner)
        return self.linear.solve((inner - shift) * np.sqrt(precision) - self.offset[..., None, :])

    def in_order(self, positions: np.ndarray) -> np.ndarray:
        """Positions in the order of the white coordinates, which is the same in every series."""
        return positions[..., np.argsort(self.place.reshape(-1, self.place.shape[-1])[0])]

    def composed(self, offset: Vectors, linear: BlockArrowhead) -> "Whitening":
        """New white coordinates w, such that the present ones are ``offset + linear @ w``."""
        return self._replace(offset=self.offset + self.linear.times(offset), linear=self.linear.after(linear))

    @property
    def scales(self) -> int:
        """How many of the unknowns are scales."""
        return self.power.shape[-1]

    @property
    def free(self) -> BlockArrowhead:
        """The axes of all the unknowns but the scales."""
        axes = BlockArrowhead.apart(_identities(self.basis.shared.shape), _identities(self.basis.own.shape))
        return axes._replace(shared=axes.shared[..., self.scales :], across=axes.across[..., self.scales :])

    def _given_scales(self, points: Points) -> tuple[Points, Points]:
        """Each direction's precision and conditional mean, at the scales with which the points begin."""
        f = _response(self.power[..., None, :] * points[..., : self.scales], self.saturation[..., None, :])
        precision = 1 + f @ self.share.mT
        return precision, f @ self.pull.mT / precision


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


def curvature(gradients: Gradients, point: Vectors, directions: BlockArrowhead, step: float = 1e-5) -> BlockArrowhead:
    """Minus the Hessian along some directions, by differences of the gradient, which is already compiled.

    Groups barely feel one another, so many are moved at once, with signs that let what they do feel cancel.
    """
    *series, groups, own, shared = directions.across.shape
    group = np.arange(groups)
    colours = min(groups, _COLOURS)
    signs = np.sign(np.random.default_rng(0).normal(size=(groups,)))
    together = np.einsum("cg,jk->cjgk", signs * np.equal.outer(np.arange(colours), group % _COLOURS), np.eye(own))
    together = np.pad(together.reshape(colours * own, groups * own), ((0, 0), (shared, 0)))
    moves = np.vstack([np.zeros(directions.columns), np.eye(shared, directions.columns), together])
    scores = gradients(point[..., None, :] + step * directions.times(np.broadcast_to(moves, (*series, *moves.shape))))
    changes = _finite(directions.transposed_times(_finite(scores[..., :1, :] - scores[..., 1:, :])) / step)
    of_shared, of_groups = directions.parts(changes)
    by_colour = of_groups[..., shared:, :, :].reshape(*series, colours, own, groups, own).swapaxes(-3, -2)
    blocks = by_colour[..., group % _COLOURS, group, :, :] * signs[:, None, None]
    across = np.moveaxis(of_groups[..., :shared, :, :], -3, -1)
    return BlockArrowhead(_symmetric(of_shared[..., :shared, :]), across, _symmetric(blocks))


def whitening_at(gradients: Gradients, centre: Float[np.ndarray, "series unknown"], plain: Whitening) -> Whitening:
    """Measure each series' whitening near its mode given its scales. Points are in the order of ``plain``."""
    powers, scales, root = plain.power[0], plain.scales, plain.free
    # With groups, the first measurement is rough, since large ones drown small ones.
    for _ in range(2 if root.own.size else 1):
        root = root.after(curvature(gradients, centre, root, step=FINE_STEP).inverse_root())
    here = curvature(gradients, centre, root)

    def change(scale: int, log_factor: float) -> _Change:
        moved = centre + (np.arange(centre.shape[1]) == scale) * log_factor / powers[scale]
        scores = _finite(gradients(np.stack([centre, moved], axis=1)))
        precision = curvature(gradients, moved, root).plus(here, -1)
        return _Change(precision, root.transposed_times(scores[:, 1] - scores[:, 0]))

    changes = [(change(scale, 1.0), change(scale, -1.0)) for scale in range(scales)]
    # A walk's steps have prior precision scale**-2. Its eigenvectors go from prior-led to data-led.
    walks = [(up.precision, 1 + rank / _TIE_BREAK) for rank, (up, _) in enumerate(changes) if powers[rank] == -2]
    weighted = walks or [(up.precision, 1.0) for up, _ in changes]
    total = reduce(lambda so_far, term: so_far.plus(*term), weighted, here.plus(here, -1))
    rotation = BlockArrowhead.apart(np.linalg.eigh(total.shared)[1], np.linalg.eigh(total.own)[1])
    saturation, share, pull = map(np.zeros_like, (plain.saturation, plain.share, plain.pull))
    for rank, (up, down) in enumerate(changes):
        saturation[:, rank] = _saturation(up, down, shifts=powers[rank] > 0)
        span = _response(1.0, saturation[:, rank, None]) - _response(-1.0, saturation[:, rank, None])
        share[:, scales:, rank] = up.precision.plus(down.precision, -1).diagonal(rotation).clip(0) / span
        pull[:, scales:, rank] = rotation.transposed_times(up.gradient - down.gradient) / span
    share /= np.maximum(share.sum(axis=-1, keepdims=True) / _LARGEST_SHARE, 1)
    turned = root.after(rotation)
    shared = np.concatenate([plain.basis.shared[..., :scales], turned.shared], axis=-1)
    across = np.concatenate([plain.basis.across[..., :scales], turned.across], axis=-1)
    basis = BlockArrowhead(shared, across, turned.own)
    return plain._replace(saturation=saturation, share=share, pull=pull, centre=centre[:, plain.place[0]], basis=basis)


class _Change(NamedTuple):
    """What moving a scale does to the other unknowns."""

    precision: BlockArrowhead
    gradient: Vectors


def _saturation(up: _Change, down: _Change, *, shifts: bool) -> Float[np.ndarray, " series"]:
    """From how much more a move up does than a move down."""
    if shifts:
        gained = -np.vecdot(up.gradient, down.gradient)
        lost = np.vecdot(down.gradient, down.gradient)
    else:
        gained = up.precision.diagonal().sum(axis=-1)
        lost = -down.precision.diagonal().sum(axis=-1)
    ratio = gained / np.maximum(lost, _NEARLY_ZERO)
    return np.clip((1 - ratio / np.e) / np.maximum(ratio - 1 / np.e, _NEARLY_ZERO), 0, _LARGEST_SATURATION)


def refit(whitening: Whitening, draws: Points, scores: Points) -> tuple[Vectors, BlockArrowhead]:
    """A correction to ``whitening`` from draws and their gradients, for ``Whitening.composed``.

    The covariance is the geometric mean of that of the draws and the inverse of that of the gradients. It
    minimises the Fisher divergence, and for a normal posterior is right from very few draws.
    """

    def shrunk(samples: Float[np.ndarray, "*batch draw size"]) -> np.ndarray:
        centred, (count, size) = samples - samples.mean(axis=-2, keepdims=True), samples.shape[-2:]
        return (centred.mT @ centred + (size + _PRIOR_DRAWS) * np.eye(size)) / (count + size + _PRIOR_DRAWS)

    def root_of(draws: np.ndarray, scores: np.ndarray) -> np.ndarray:
        root = inverse_root(shrunk(scores), least=_NEARLY_ZERO)
        inverse = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(inverse @ shrunk(draws) @ inverse.mT)
        return root @ vectors * values.clip(_NEARLY_ZERO)[..., None, :] ** 0.25

    (shared, own), (shared_scores, own_scores) = map(whitening.linear.parts, (draws, scores))
    of_groups = root_of(own.swapaxes(-3, -2), own_scores.swapaxes(-3, -2))
    return draws.mean(axis=-2), BlockArrowhead.apart(root_of(shared, shared_scores), of_groups)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _identities(shape: tuple[int, ...]) -> np.ndarray:
    return np.zeros(shape) + np.eye(shape[-1])


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2


def _response(log_factor: np.ndarray | float, saturation: np.ndarray) -> np.ndarray:
    return (1 + saturation) / (saturation + np.exp(-log_factor)) - 1
