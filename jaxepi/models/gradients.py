"""Give a random draw a derivative without changing its value."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_jvp
def gradient_only(value: Array) -> Array:
    """Zero, with the derivative of ``value``. Unless it is differentiated, ``value`` is never computed."""
    return _zero(value)


def _zero(value: Array) -> Array:
    # Unlike a plain zero, this is batched whenever its tangent is, which vmap requires.
    return jax.lax.select(jnp.zeros(jnp.shape(value), bool), value, jnp.zeros_like(value))


gradient_only.defjvp(lambda primals, tangents: (_zero(jax.lax.stop_gradient(primals[0])), tangents[0]))
