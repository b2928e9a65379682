"""Arbitrary polynomial chaos: a function of independent random inputs as a sum of orthonormal polynomials.

Everything here works under ``jit`` and ``vmap``. Bases come from three-term recurrences, since the moment matrix is
ill-conditioned. An input with k distinct values has no polynomial of degree k or more, and those terms are zero.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.core.errors import InputError
from jaxepi.models.lapack import on_each_matrix

MAX_POINTS = 2_000_000


class Basis(NamedTuple):
    """For each input, the orthonormal polynomials ``b[k + 1] P[k + 1] = (x - a[k]) P[k] - b[k] P[k - 1]``."""

    a: Float[Array, "input order"]
    b: Float[Array, "input order"]

    @staticmethod
    def from_samples(samples: Float[Array, "sample input"], degree: int) -> "Basis":
        """By the Stieltjes procedure."""
        x = jnp.asarray(samples, float).T
        centre = jnp.mean(x, axis=1, keepdims=True)
        x, eps = x - centre, jnp.finfo(x.dtype).eps
        least = 30 * eps * jnp.abs(centre) + 10 * jnp.sqrt(eps) * jnp.std(x, axis=1, keepdims=True)
        previous, present, a, b = 0 * x, 1 + 0 * x, [], [0 * centre]
        for _ in range(degree + 1):
            a.append(jnp.mean(x * present**2, axis=1, keepdims=True))
            following = (x - a[-1]) * present - b[-1] * previous
            norm = jnp.sqrt(jnp.mean(following**2, axis=1, keepdims=True))
            b.append(jnp.where(norm > least, norm, 0))
            previous, present = present, following * _reciprocal(b[-1])
        return Basis(jnp.hstack(a) + centre, jnp.hstack(b[:-1]))

    @staticmethod
    def from_moments(moments: Float[Array, "input power"], degree: int) -> "Basis":
        """From the raw moments of powers 0 to ``2 * degree + 1``, by Chebyshev's algorithm. Centre the inputs first."""
        moments = jnp.asarray(moments, float)[:, : 2 * degree + 2]
        if moments.shape[1] < 2 * degree + 2:
            raise InputError(f"Degree {degree} needs the moments of powers 0 to {2 * degree + 1}.")
        previous, present = 0 * moments, moments
        a, squares = [moments[:, 1] / moments[:, 0]], [0 * moments[:, 0]]
        for k in range(1, degree + 1):
            raised = jnp.roll(present, -1, axis=1)
            following = raised - a[-1][:, None] * present - squares[-1][:, None] * previous
            alive = (following[:, k] > 1e4 * jnp.finfo(moments.dtype).eps * jnp.abs(raised[:, k]))[:, None]
            previous, present = present, jnp.where(alive, following, 0)
            a.append(
                jnp.where(
                    alive[:, 0],
                    present[:, k + 1] * _reciprocal(present[:, k]) - previous[:, k] * _reciprocal(previous[:, k - 1]),
                    a[0],
                )
            )
            squares.append(present[:, k] * _reciprocal(previous[:, k - 1]))
        return Basis(jnp.stack(a, axis=1), jnp.sqrt(jnp.stack(squares, axis=1)))

    @property
    def powers(self) -> Int[np.ndarray, "term input"]:
        """Each term's degree in each input, for total degrees up to the basis's; the constant comes first."""
        inputs, orders = self.a.shape
        picks = itertools.chain.from_iterable(
            itertools.combinations_with_replacement(range(inputs), d) for d in range(orders)
        )
        return np.array([np.bincount(np.array(pick, int), minlength=inputs) for pick in picks])

    def polynomials(self, x: Float[Array, "point input"]) -> Float[Array, "point input order"]:
        """Every input's polynomials at some points."""
        values = [0 * x, 1 + 0 * x]
        for k in range(self.a.shape[1] - 1):
            values.append(
                ((x - self.a[None, :, k]) * values[-1] - self.b[None, :, k] * values[-2])
                * _reciprocal(self.b[None, :, k + 1])
            )
        return jnp.stack(values[1:], axis=-1)

    def terms(self, x: Float[Array, "point input"]) -> Float[Array, "point term"]:
        """The products of polynomials, at some points."""
        return jnp.prod(self.polynomials(x)[:, np.arange(x.shape[1])[None], self.powers], axis=-1)

    def gauss_rule(self) -> tuple[Float[Array, "input order"], Float[Array, "input order"]]:
        """Each input's collocation points and their weights."""
        jacobi = jax.vmap(lambda a, b: jnp.diag(a) + jnp.diag(b[1:], 1) + jnp.diag(b[1:], -1))(self.a, self.b)
        nodes, vectors = on_each_matrix(jnp.linalg.eigh, jacobi)
        return nodes, vectors[:, 0] ** 2


class Expansion(NamedTuple):
    """``f(x) = sum of coefficients * terms(x)``. Call it on points to evaluate it."""

    basis: Basis
    coefficients: Float[Array, " term"]

    @staticmethod
    def by_collocation(function: Callable[[Float[Array, " input"]], Array], basis: Basis) -> "Expansion":
        """From a scalar function's values on the grid of Gauss points, ``(degree + 1) ** inputs`` of them."""
        inputs, orders = basis.a.shape
        if orders**inputs > MAX_POINTS:
            raise InputError(
                f"Collocation would take {orders**inputs:,} points. Use fewer inputs, a lower degree, or regression."
            )
        nodes, weights = basis.gauss_rule()
        values = jax.vmap(function)(_grid(nodes)).reshape((orders,) * inputs)
        values = _along_each_axis(values, basis.polynomials(nodes.T).swapaxes(0, 1) * weights[..., None])
        return Expansion(basis, values[tuple(basis.powers.T)])

    @staticmethod
    def by_regression(points: Float[Array, "point input"], values: Float[Array, " point"], basis: Basis) -> "Expansion":
        """By least squares, from at least as many points as terms; twice as many is safer."""
        if len(values) < len(basis.powers):
            raise InputError(
                f"Regression on {len(basis.powers)} terms needs at least as many points, not {len(values)}."
            )
        return Expansion(basis, jnp.linalg.lstsq(basis.terms(jnp.asarray(points)), jnp.asarray(values))[0])

    def __call__(self, points: Float[Array, "point input"]) -> Float[Array, " point"]:
        return self.basis.terms(jnp.asarray(points)) @ self.coefficients

    @property
    def mean(self) -> Array:
        """The output's mean."""
        return self.coefficients[0]

    @property
    def variance(self) -> Array:
        """The output's variance."""
        return jnp.sum(self.coefficients[1:] ** 2)

    def sobol_indices(self) -> tuple[Float[Array, " input"], Float[Array, " input"]]:
        """Each input's share of the variance alone, and with all its interactions."""
        involved = self.basis.powers > 0
        shares = self.coefficients**2 * _reciprocal(self.variance)
        return shares @ (1.0 * involved * (involved.sum(axis=1, keepdims=True) == 1)), shares @ (1.0 * involved)

    def updated(
        self,
        likelihood: Callable[[Array], Array],
        points: Float[Array, "point input"] | None,
        *,
        of_inputs: bool = False,
    ) -> tuple[Array, Array]:
        """The output's mean and variance given data, by reweighting prior ``points`` (Oladyshkin et al. 2013).

        The likelihood takes the outputs at the points, or with ``of_inputs`` the points themselves. ``None`` for points
        is the Gauss grid, which is exact if the likelihood is linear in each input.
        """
        if points is None:
            nodes, shares = self.basis.gauss_rule()
            points = _grid(nodes)
            prior = jnp.prod(_grid(shares), axis=1)
            outputs = self._on_grid(nodes)
        else:
            prior = jnp.ones(len(points))
            outputs = self(points)
        weights = prior * likelihood(points if of_inputs else outputs)
        weights /= jnp.sum(weights)
        return weights @ outputs, weights @ (outputs - weights @ outputs) ** 2

    def _on_grid(self, nodes: Float[Array, "input order"]) -> Float[Array, " point"]:
        values = jnp.zeros((nodes.shape[1],) * len(nodes), nodes.dtype)
        values = values.at[tuple(self.basis.powers.T)].set(self.coefficients)
        return _along_each_axis(values, self.basis.polynomials(nodes.T).transpose(1, 2, 0)).ravel()


def _grid(nodes: Float[Array, "input order"]) -> Float[Array, "point input"]:
    return jnp.stack(jnp.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(nodes))


def _along_each_axis(values: Any, matrices: Float[Array, "axis old new"]) -> Array:
    for matrix in matrices:
        values = sum(
            values[old, ..., None] * row.reshape(*[1] * (values.ndim - 1), -1) for old, row in enumerate(matrix)
        )
    return values


def _reciprocal(value: Array) -> Array:
    return jnp.where(value > 0, 1 / jnp.where(value > 0, value, 1), 0)
