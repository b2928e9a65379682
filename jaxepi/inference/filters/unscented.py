"""The unscented Kalman filter's steps, for a batch of small filters on the last axis.

Covariances may be singular, as they are when compartments add up to a constant or a region is empty.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Linear = Callable[[Array], Array]
"""A linear function on the first axis of an array whose last axis is the batch."""


class Gaussian(NamedTuple):
    mean: Float[Array, "*time n batch"]
    covariance: Float[Array, "*time n n batch"]

    def through(self, linear: Linear) -> "Gaussian":
        """The distribution of a linear function of the state."""
        return Gaussian(linear(self.mean), linear(linear(self.covariance).swapaxes(0, 1)))


def leading_factor(covariance: Float[Array, "n n batch"], columns: int) -> Float[Array, "n column batch"]:
    """The first columns of the Cholesky factor. A pivot of zero gives a column of zeros and a finite gradient."""
    found: list[Array] = []
    for index in range(columns):
        column = covariance[:, index] - sum(earlier * earlier[index][None] for earlier in found)
        floor = 1e-9 + 100 * jnp.finfo(covariance.dtype).eps * jnp.abs(covariance[index, index])
        found.append(column / jnp.sqrt(jnp.maximum(column[index], 0) + floor)[None])
    return jnp.stack(found, axis=1)


def predict(
    belief: Gaussian,
    active: int,
    drive: Callable[[Float[Array, "n point batch"]], Float[Array, "input point batch"]],
    noise: Float[Array, "input input batch"],
    effect: Linear,
) -> Gaussian:
    """The unscented transform of ``x + effect(drive(x) + Normal(0, noise))``.

    ``drive`` may depend only on the first ``active`` entries and on what they determine. The sigma points are
    ``mean +- sqrt(active) * L_j`` with equal weights; the centre weighs nothing.
    """
    factor, reach = leading_factor(belief.covariance, active), active**0.5
    driven = drive(belief.mean[:, None] + reach * jnp.concatenate([factor, -factor], axis=1))
    up = driven[:, :active]
    down = driven[:, active:]
    mean = jnp.mean(driven, axis=1)
    slope = (up - down) / (2 * reach)
    bend = ((up + down) / 2 - mean[:, None]) / reach
    spread = noise + _outer(slope, slope) + _outer(bend, bend)
    # With B the effect, the covariance gains B spread B' + B slope L' + L slope' B'.
    half = effect(_outer(slope, factor) + effect(spread).swapaxes(0, 1) / 2)
    return Gaussian(belief.mean + effect(mean), belief.covariance + half + half.swapaxes(0, 1))


def update(
    belief: Gaussian,
    read: Linear,
    noise_variance: Callable[[Array, Array], Array],
    value: Float[Array, " batch"],
    observed: Bool[Array, " batch"],
) -> tuple[Gaussian, tuple[Array, Array, Array]]:
    """Take in one scalar that is linear in the state, for which the unscented update is Kalman's own.

    ``noise_variance`` gets the reading's mean and variance. Returns the new belief, and the predicted mean,
    variance and log density of the value. Where nothing is observed, the belief stays as it was.
    """
    cross = read(belief.covariance)
    mean = read(belief.mean)
    uncertainty = jnp.maximum(read(cross), 0)
    variance = uncertainty + noise_variance(mean, uncertainty)
    gain, surprise = cross * (observed / variance)[None], value - mean
    log_density = -0.5 * (jnp.log(2 * jnp.pi * variance) + surprise**2 / variance)
    belief = Gaussian(belief.mean + gain * surprise[None], belief.covariance - gain[:, None] * cross[None])
    return belief, (mean, variance, log_density)


def _outer(left: Float[Array, "a column batch"], right: Float[Array, "b column batch"]) -> Float[Array, "a b batch"]:
    terms = [left[:, None, column] * right[None, :, column] for column in range(left.shape[1])]
    return sum(terms[1:], terms[0])
