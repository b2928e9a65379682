"""Delays whose distribution is unknown, and the shares of the last counts that are in so far."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from jaxepi.models.lengths import to_length
from jaxepi.models.parameters import OF_THE_DATA, REPORTED, Paddable, Run, Value

_POINTS_A_DAY = 12
_FEWEST_DAYS = 16
"""A shorter delay gets as many points of quadrature as one of this length."""


class GammaDelay(Paddable):
    """The probabilities of ``floor(U + D)`` days, up to ``longest``, for a gamma D and a uniform time U in the day."""

    mean: Value
    sd: Value
    longest: int = eqx.field(static=True)

    def __call__(self, run: Run) -> Float[Array, " lag"]:
        mean = self.mean.at_start(run)
        variance = self.sd.at_start(run) ** 2
        # Nodes that crowd towards 0 resolve a density that has its peak there.
        count = _POINTS_A_DAY * max(self.longest, _FEWEST_DAYS)
        times = self.longest * ((np.arange(count) + 0.5) / count) ** 3
        weights = jax.nn.softmax((mean**2 / variance - 1 / 3) * np.log(times) - mean / variance * times)
        days, parts = np.divmod(times, 1)
        probabilities = jnp.zeros(self.longest + 1, weights.dtype)
        return (
            probabilities.at[days.astype(int)].add(weights * (1 - parts)).at[days.astype(int) + 1].add(weights * parts)
        )


class Shares(Paddable):
    """The share of each row's count that is in so far."""

    @abc.abstractmethod
    def with_rows(self, rows: int) -> "Shares":
        """The same with further rows, which are complete."""


class KnownShares(Shares):
    shares: Float[ArrayLike, "row 1"]

    def __call__(self, run: Run) -> Float[Array, "row 1"]:
        return jnp.asarray(self.shares)

    def with_rows(self, rows: int) -> Shares:
        return KnownShares(to_length(self.shares, rows, 1))


class SharesByDelay(Shares):
    """The share of each row that is in: ``in_time[row, lag]`` is the share of its days that are ``lag`` old or more."""

    delay: Value
    in_time: Float[ArrayLike, "row lag"]

    def __call__(self, run: Run) -> Float[Array, "row 1"]:
        return (jnp.asarray(self.in_time) @ self.delay(run))[:, None]

    def with_rows(self, rows: int) -> Shares:
        return SharesByDelay(self.delay, to_length(self.in_time, rows, 1))


class LearntShares(Shares):
    """``exp(centre + sum_k z_k * loadings_k)`` for standard normal z, which carries a nowcast's uncertainty."""

    name: str = eqx.field(static=True)
    centre: Float[ArrayLike, "row series"]
    loadings: Float[ArrayLike, "part row series"]

    def __call__(self, run: Run) -> Float[Array, "row series"]:
        prior = dist.Normal().expand(np.shape(self.loadings)[:1])
        factors = numpyro.sample(f"{self.name}_factors", prior, infer={REPORTED: False, OF_THE_DATA: True})
        return jnp.exp(self.centre + jnp.tensordot(factors, jnp.asarray(self.loadings), 1))

    def with_rows(self, rows: int) -> Shares:
        loadings = np.stack([to_length(part, rows) for part in np.asarray(self.loadings)])
        return LearntShares(self.name, to_length(self.centre, rows), loadings)


def delayed(events: Float[Array, "day group"], delay: Float[Array, " lag"]) -> Float[Array, "day group"]:
    """Convolve with a delay distribution. Nothing happened before day 0."""
    longest = len(delay) - 1
    padded = jnp.pad(events, ((longest, 0), (0, 0)))

    def add_lag(lag: Array, total: Array) -> Array:
        return total + delay[lag] * jax.lax.dynamic_slice_in_dim(padded, longest - lag, len(events))

    return jax.lax.fori_loop(0, len(delay), add_lag, jnp.zeros_like(events))
