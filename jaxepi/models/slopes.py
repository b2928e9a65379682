"""Give a random draw a derivative without changing its value."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_jvp
def slope_only(value: Array) -> Array:
    """Zero, with the derivative of ``value``. Unless it is differentiated, ``value`` is never computed."""
    return jnp.zeros_like(value)


slope_only.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))
