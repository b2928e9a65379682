"""The Rauch-Tung-Striebel backward pass, from the joint beliefs about each day's start and end."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.inference.filters.unscented import Gaussian
from jaxepi.models.lapack import on_each_matrix


def smooth(pairs: Gaussian) -> Gaussian:
    """Beliefs at times 0 to T given all data. Each day of ``pairs`` is its end stacked over its start."""
    last, conditionals = _conditionals(pairs)

    def step_back(later: Any, day: Any) -> tuple[Any, Any]:
        offset, gain, residual = day
        earlier = (offset + _apply(gain, later[0]), residual + gain @ later[1] @ gain.mT)
        return earlier, earlier

    _, earlier = jax.lax.scan(step_back, last, conditionals, reverse=True)
    return Gaussian(
        *(jnp.moveaxis(jnp.concatenate([x, end[None]]), 1, -1) for x, end in zip(earlier, last, strict=True))
    )


def draw_path(key: Array, pairs: Gaussian) -> Float[Array, "time n batch"]:
    """One joint draw of the states at times 0 to T given all data. Its end is ``draw_state`` with the same key."""
    last, (offset, gain, residual) = _conditionals(pairs)
    end = draw_state(key, Gaussian(last[0].T, jnp.moveaxis(last[1], 0, -1))).T
    noisy = offset + _normal(jax.random.fold_in(key, 1), residual)
    _, path = jax.lax.scan(lambda later, day: (day[0] + _apply(day[1], later),) * 2, end, (noisy, gain), reverse=True)
    return jnp.concatenate([path, end[None]]).swapaxes(1, 2)


def draw_state(key: Array, belief: Gaussian) -> Float[Array, "*time n batch"]:
    """A draw from beliefs, which may be singular."""
    return belief.mean + _normal(key, jnp.moveaxis(belief.covariance, -1, -3)).mT


def _conditionals(pairs: Gaussian) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    """The last belief, and each day's ``start | end ~ Normal(offset + gain @ end, residual)``, batch first."""
    mean = jnp.moveaxis(pairs.mean, -1, 1)
    covariance = jnp.moveaxis(pairs.covariance, -1, 1)
    size = mean.shape[-1] // 2
    end, cross = covariance[..., :size, :size], covariance[..., :size, size:]
    rounding = max(1e-10, 100 * float(jnp.finfo(end.dtype).eps))
    jitter = (rounding * jnp.abs(end) + 1e-9) * jnp.eye(size, dtype=end.dtype)[None, None]
    gain = on_each_matrix(jnp.linalg.solve, end + jitter, cross).mT
    offset = mean[..., size:] - _apply(gain, mean[..., :size])
    return (mean[-1, :, :size], end[-1]), (offset, gain, covariance[..., size:, size:] - gain @ cross)


def _normal(key: Array, covariance: Array) -> Array:
    # The symmetric root is unique, so rounding cannot flip a draw's sign.
    values, vectors = on_each_matrix(jnp.linalg.eigh, covariance)
    white = _apply(vectors.mT, jax.random.normal(key, values.shape, values.dtype))
    return _apply(vectors, jnp.sqrt(jnp.maximum(values, 0)) * white)


def _apply(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[..., None, :], axis=-1)
