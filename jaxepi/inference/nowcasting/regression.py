"""Regression of counts on many effects, which learns how large each kind of effect is."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi.compilation.programs import program

_MOST_ITERATIONS = 25
_SETTLED = 0.06
_LONGEST_STEP = 2.0
_MOST_NOISE = 5.0


class Term(NamedTuple):
    """Effects with one normal prior, whose standard deviation is learnt.

    It is ``usual``, with the weight of ``degrees_of_freedom`` effects, and at ``most`` so large. What goes beyond
    that is left to the cells' own noise, which keeps their mean.
    """

    columns: Float[np.ndarray, "cell effect"]
    usual: float
    most: float = 0.5
    degrees_of_freedom: float = 2.0

    @staticmethod
    def fixed(columns: np.ndarray, sd: float) -> "Term":
        """Effects whose standard deviation is known."""
        return Term(columns, sd, sd, 1e9)


class Design(NamedTuple):
    """Terms side by side, and then the classes of cells, each of which has a noise of its own."""

    columns: Float[ArrayLike, "cell effect"]
    kind_of_effect: Int[ArrayLike, " effect"]
    kind_of_cell: Int[ArrayLike, " cell"]
    usual: Float[ArrayLike, " kind"]
    most: Float[ArrayLike, " kind"]
    degrees_of_freedom: Float[ArrayLike, " kind"]

    @staticmethod
    def of(terms: list[Term], classes: Int[np.ndarray, " cell"], noise: float) -> "Design":
        """``noise`` is the usual standard deviation of a cell's own effect."""
        count = int(classes.max()) + 1
        return Design(
            np.concatenate([term.columns for term in terms], axis=1, dtype=float),
            np.repeat(np.arange(len(terms)), [term.columns.shape[1] for term in terms]),
            len(terms) + classes,
            np.array([term.usual for term in terms] + [noise] * count),
            np.array([term.most for term in terms] + [_MOST_NOISE] * count),
            np.array([term.degrees_of_freedom for term in terms] + [2.0] * count),
        )

    def in_cells(self, cells: np.ndarray) -> "Design":
        """The same effects, in some cells only."""
        return self._replace(columns=np.asarray(self.columns)[cells], kind_of_cell=np.asarray(self.kind_of_cell)[cells])


class Regression(NamedTuple):
    """Laplace's approximation: the effects' mode and covariance, each kind's variance, and each cell's weight."""

    mode: Float[Array, " effect"]
    covariance: Float[Array, "effect effect"]
    variances: Float[Array, " kind"]
    weights: Float[Array, " cell"]


@program(4)
def regress(
    design: Design,
    offset: Float[ArrayLike, " cell"],
    counts: Float[ArrayLike, " cell"],
    sizes: Float[ArrayLike, " cell"],
    binomial: bool,
) -> Regression:
    """Counts have mean ``sizes * exp(x)``, or ``sizes * logistic(x)`` if binomial, at ``x = offset + columns @ mode``.

    Their variance is ``v + noise**2 * v**2``, where v is the Poisson's or the binomial's. Rounds of Fisher scoring
    alternate with the update of the variances by Wood and Fasiolo (2017). A cell of size 0 adds nothing.
    """
    columns = jnp.asarray(design.columns)
    kinds = jnp.concatenate([design.kind_of_effect, design.kind_of_cell])
    by_kind = partial(jax.ops.segment_sum, segment_ids=kinds, num_segments=len(jnp.asarray(design.usual)))

    def improve(state: tuple[Regression, Array, int]) -> tuple[Regression, Array, int]:
        last, _, iteration = state
        prior, noise = last.variances[design.kind_of_effect], last.variances[design.kind_of_cell]
        linear = offset + columns @ last.mode
        mean = sizes * (jax.nn.sigmoid(linear) if binomial else jnp.exp(linear))
        plain = mean * jax.nn.sigmoid(-linear) if binomial else mean
        score, weights = (counts - mean) / (1 + noise * plain), plain / (1 + noise * plain)
        precision = (columns.T * weights[None]) @ columns + jnp.diag(1 / prior)
        covariance = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(precision), jnp.eye(len(prior)))
        step = covariance @ (score @ columns - last.mode / prior)
        moved = columns @ step
        longest = jnp.max(jnp.abs(moved) * jnp.greater(sizes, 0))
        mode = last.mode + step / jnp.maximum(longest / _LONGEST_STEP, 1)
        leverage = weights * jnp.sum((columns @ covariance) * columns, axis=1)
        effects = jnp.concatenate([mode, noise * (score - weights * moved)])
        informed = jnp.concatenate([1 - jnp.diag(covariance) / prior, noise * weights * (1 - leverage)])
        variances = (by_kind(effects**2) + design.degrees_of_freedom * design.usual**2) / (
            by_kind(informed) + design.degrees_of_freedom
        )
        # Far from the mode, the residuals say nothing of the noise.
        variances = jnp.where(longest > _LONGEST_STEP, last.variances, jnp.minimum(variances, design.most**2))
        felt = jnp.max(jnp.abs(moved) * jnp.minimum(weights, 1))
        change = jnp.maximum(felt, jnp.max(jnp.abs(jnp.log(variances / last.variances))) / 2)
        return Regression(mode, covariance, variances, weights), change, iteration + 1

    def unsettled(state: tuple[Regression, Array, int]) -> Array:
        return (state[1] > _SETTLED) & (state[2] < _MOST_ITERATIONS)

    zeros = jnp.zeros_like(columns[0])
    first = Regression(zeros, jnp.diag(zeros), jnp.asarray(design.usual) ** 2, jnp.zeros_like(columns[:, 0]))
    return jax.lax.while_loop(unsettled, improve, (first, jnp.ones((), zeros.dtype), 0))[0]


def indicators(labels: Int[np.ndarray, " cell"]) -> Float[np.ndarray, "cell label"]:
    """A column for each label."""
    return 1.0 * (labels[:, None] == np.unique(labels))
