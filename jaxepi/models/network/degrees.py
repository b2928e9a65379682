"""Outbreaks on large random networks with given degrees (Chen, Lu, Chang and Liu, section IV).

An infected person infects each neighbour with probability ``phi = R0 / mean excess degree``. The network is
taken to be a tree nearby, as in the configuration model, so clustering makes real outbreaks smaller.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from jaxepi.compilation.programs import program
from jaxepi.core.errors import InputError

MAX_DEGREE = 10_000_000


class Degrees(eqx.Module):
    """A degree distribution. Its methods take one R0 and work under ``jit``, ``vmap`` and ``grad``.

    Two kinds of distancing recur. With ``contact_fraction`` a, everyone keeps that share of their contacts, so
    an edge survives with probability a**2. A ``gathering_limit`` removes everyone with that many contacts or more.
    An R0 that the network cannot carry raises an error, or under a JAX transformation gives NaN.

    Attributes:
        degrees: Numbers of contacts, in rising order.
        probabilities: The share of people with each.
    """

    degrees: Float[ArrayLike, " degree"]
    probabilities: Float[ArrayLike, " degree"]

    def __init__(self, degrees: Any, probabilities: Any) -> None:
        self.degrees, self.probabilities = (
            values if isinstance(values, jax.Array) else np.asarray(values, float)
            for values in (degrees, probabilities)
        )
        if any(isinstance(values, jax.Array) for values in (degrees, probabilities)):
            return
        given = np.asarray(self.degrees)
        shares = np.asarray(self.probabilities)
        rising = given.ndim == 1 and np.all(np.diff(given, prepend=-1) > 0) and given.shape == shares.shape
        if not rising or np.any(shares < 0) or not abs(shares.sum() - 1) < 1e-6:
            raise InputError("Give rising numbers of contacts, and as many probabilities, which add up to 1.")

    @staticmethod
    def from_sequence(sequence: Any) -> "Degrees":
        """From each person's number of contacts."""
        values = np.asarray(sequence)
        if values.dtype.kind not in "iuf" or not np.all((values >= 0) & (values % 1 == 0)) or not values.any():
            raise InputError("A degree sequence is whole numbers of contacts, of which at least one is above 0.")
        degrees, people = np.unique(values, return_counts=True)
        return Degrees(degrees.astype(float), people / people.sum())

    @staticmethod
    def poisson(mean: Any, *, largest: int | None = None) -> "Degrees":
        """As in an Erdos-Renyi graph. ``largest`` cuts the tail, and is needed if the mean is traced."""
        _check_positive(mean=mean)
        return _family(lambda k: k * jnp.log(mean) - gammaln(k + 1), 0, largest or mean + 12 * mean**0.5 + 20)

    @staticmethod
    def negative_binomial(mean: Any, dispersion: Any, *, largest: int | None = None) -> "Degrees":
        """With variance ``mean + mean**2 / dispersion``. ``largest`` is as for ``poisson``."""
        _check_positive(mean=mean, dispersion=dispersion)
        return _family(
            lambda k: gammaln(k + dispersion) - gammaln(k + 1) + k * jnp.log(mean / (mean + dispersion)),
            0,
            largest or 4 * mean + 40 * (1 + mean / dispersion),
        )

    @staticmethod
    def power_law(exponent: Any, *, smallest: int = 1, largest: int) -> "Degrees":
        """In proportion to ``k**-exponent``. Results depend strongly on ``largest`` for exponents up to 3."""
        _check_positive(exponent=exponent, smallest=smallest)
        return _family(lambda k: -exponent * jnp.log(k), smallest, largest)

    @property
    def mean(self) -> Array:
        """The mean number of contacts."""
        return jnp.dot(self.degrees, self.probabilities)

    @property
    def mean_excess(self) -> Array:
        """The mean number of further contacts of someone reached along an edge."""
        return jnp.dot(*self.excess)

    @property
    def excess(self) -> tuple[Float[Array, " degree"], Float[Array, " degree"]]:
        """Equation 36: those further contacts, and their probabilities."""
        return jnp.maximum(jnp.asarray(self.degrees) - 1, 0), jnp.multiply(self.degrees, self.probabilities) / self.mean

    def propagation(self, r0: ArrayLike) -> Array:
        """Equation 70: the chance of infection along one edge."""
        chance = jnp.where(jnp.equal(r0, 0), 0, r0 / self.mean_excess)
        if not isinstance(chance, jax.core.Tracer) and not jnp.all((chance >= 0) & (chance <= 1 + 1e-9)):
            if not np.all(np.asarray(r0) >= 0):
                raise InputError(f"R0 must be a number of 0 or more, not {np.min(r0):g}.")
            raise InputError(
                f"The network cannot carry an R0 of {np.max(r0):g}: even if every contact infects, a case causes "
                f"only {self.mean_excess:.4g} more on average, the mean excess degree."
            )
        return jnp.where((chance >= 0) & (chance <= 1 + 1e-9), jnp.minimum(chance, 1), jnp.nan)

    def reduction(self, contact_fraction: ArrayLike = 1.0, gathering_limit: ArrayLike = jnp.inf) -> Array:
        """The factor by which distancing lowers R0 (equations 57 and 60)."""
        further, chances = self.excess
        return jnp.square(contact_fraction) * jnp.dot(further, chances * self._kept(gathering_limit)) / self.mean_excess

    def share_removed(self, gathering_limit: ArrayLike) -> Array:
        """The share of people whom a gathering limit affects."""
        return jnp.sum(jnp.where(self._kept(gathering_limit), 0, self.probabilities))

    def largest_gathering_limit(self, r0: ArrayLike) -> Array:
        """Theorem 5: the largest limit that by itself prevents an outbreak; infinite if none is needed."""
        further, chances = self.excess
        spreading = jnp.cumsum(further * chances) * self.propagation(r0) >= 1
        return jnp.where(jnp.greater(r0, 1), jnp.asarray(self.degrees)[jnp.argmax(spreading)], jnp.inf)

    def final_size(
        self, r0: ArrayLike, *, contact_fraction: ArrayLike = 1.0, gathering_limit: ArrayLike = jnp.inf
    ) -> Array:
        """Theorem 6: the share of all people infected in the end, if there is an outbreak."""
        return self.outbreak_chance(r0, contact_fraction=contact_fraction, gathering_limit=gathering_limit)

    def outbreak_chance(
        self, r0: Any, shares: Any = 1.0, *, contact_fraction: ArrayLike = 1.0, gathering_limit: ArrayLike = jnp.inf
    ) -> Array:
        """Equations 40 and 41: the chance that one case, at a random person, starts an outbreak.

        ``r0`` and ``shares`` may list several types of case. The chance is then below the final size, which
        depends on their mean R0 alone.
        """
        if jnp.asarray(r0).size != jnp.asarray(shares).size:
            raise InputError("Give one R0, or a share for each type of case. For many R0, use analyse_network.")
        along = self.propagation(jnp.atleast_1d(jnp.asarray(r0))) * jnp.square(contact_fraction)
        return _outbreak_chance(self, along, jnp.atleast_1d(jnp.asarray(shares)), self._kept(gathering_limit))

    def _kept(self, gathering_limit: ArrayLike) -> Array:
        return jnp.less(self.degrees, gathering_limit)


@program()
def _outbreak_chance(
    network: Degrees, along: Float[Array, " type"], shares: Float[Array, " type"], kept: Array
) -> Array:
    further, reached = network.excess

    def any_spreads(edges: Any, weights: Any, chance: Array) -> Array:
        miss = jnp.log1p(-jnp.minimum(along * chance, 1 - jnp.finfo(along.dtype).eps))
        return shares @ -jnp.expm1(miss[:, None] * edges[None]) @ (weights * kept)

    def surplus(chance: Array) -> Array:
        # Dividing by the chance removes the root at 0, so the other stays well conditioned at the threshold.
        return any_spreads(further, reached, chance) / chance - 1

    def bisect(function: Callable[[Array], Array], top: Array) -> Array:
        def halve(step: Array, low: Array) -> Array:
            middle = low + top * 0.5**step
            return jnp.where(function(middle) > 0, middle, low)

        return jax.lax.fori_loop(1, 62, halve, 1e-15 * top)

    chance = jax.lax.custom_root(
        surplus, jnp.ones((), along.dtype), bisect, lambda slope, y: y / jnp.minimum(slope(jnp.ones_like(y)), -1e-30)
    )
    subcritical = shares @ along * jnp.dot(further, reached * kept) <= 1
    return jnp.where(subcritical, 0, any_spreads(jnp.asarray(network.degrees), network.probabilities, chance))


def _family(log_weight: Callable[[Array], Array], smallest: int, largest: Any) -> Degrees:
    if isinstance(largest, jax.core.Tracer) or not max(smallest, 1) <= largest <= MAX_DEGREE:
        raise InputError(f"Give largest, the most contacts that anyone has, from {max(smallest, 1)} to {MAX_DEGREE:,}.")
    degrees = jnp.arange(smallest, int(largest) + 1, dtype=float)
    return Degrees(degrees, jax.nn.softmax(log_weight(degrees)))


def _check_positive(**values: Any) -> None:
    for name, value in values.items():
        if not isinstance(value, jax.core.Tracer) and not 0 < value < np.inf:
            raise InputError(f"{name} must be above 0, not {value!r}.")
