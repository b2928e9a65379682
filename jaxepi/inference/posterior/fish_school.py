"""Fish school search (Bastos Filho et al. 2008), as Tan et al. use it. The whole school swims by ``vmap``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def fish_school_search(
    key: Array,
    objective: Callable[[Float[Array, " unknown"]], Float[Array, ""]],
    low: Float[Array, " unknown"],
    high: Float[Array, " unknown"],
    *,
    fish: int = 32,
    iterations: int = 300,
    steps: tuple[float, float] = (0.1, 1e-4),
) -> tuple[Float[Array, " unknown"], Float[Array, ""]]:
    """The best point found in a box, and its value. No gradient is used.

    Each iteration, fish try a random step and keep it if it helps, feed in proportion to their gains, follow
    the school's mean successful step, and then contract on its barycentre if it gained weight or else spread.
    Moves shrink geometrically between ``steps``, as shares of the box.
    """

    def food(school: Array) -> Array:
        values = jax.vmap(lambda place: objective(low + place * (high - low)))(school)
        return jnp.where(jnp.isfinite(values), values, -jnp.finfo(values.dtype).max / 4)

    def swim(carry: Any, turn: tuple[Array, Array]) -> tuple[Any, None]:
        (school, weight, best, best_value), (key, step) = carry, turn
        wander, urge = jax.random.uniform(key, (2, *school.shape), school.dtype)
        tried = jnp.clip(school + step * (2 * wander - 1), 0, 1)
        both = jnp.concatenate([school, tried])
        values = food(both)
        improved = jnp.max(values) > best_value
        best = jnp.where(improved, both[jnp.argmax(values)], best)
        best_value = jnp.maximum(jnp.max(values), best_value)
        gain = jnp.maximum(values[fish:] - values[:fish], 0)[:, None]
        gain = gain / jnp.maximum(jnp.max(gain), 1e-30)
        moves = jnp.where(gain > 0, tried - school, 0)
        fed = weight + gain[:, 0]
        school = school + moves + jnp.sum(moves * gain, axis=0, keepdims=True) / jnp.maximum(jnp.sum(gain), 1e-30)
        outward = school - jnp.sum(school * fed[:, None], axis=0, keepdims=True) / jnp.sum(fed)
        outward = outward / jnp.maximum(jnp.linalg.norm(outward, axis=1, keepdims=True), 1e-30)
        school = school + jnp.where(jnp.sum(fed) > jnp.sum(weight), -2, 2) * step * urge * outward
        return (jnp.clip(school, 0, 1), fed, best, best_value), None

    start_key, key = jax.random.split(key)
    school = jax.random.uniform(start_key, (fish, len(low)), low.dtype)
    start = (school, jnp.ones(fish, low.dtype), school[0], jnp.array(-jnp.inf, low.dtype))
    (_, _, best, value), _ = jax.lax.scan(
        swim, start, (jax.random.split(key, iterations), jnp.geomspace(*steps, iterations, dtype=low.dtype))
    )
    return low + best * (high - low), value
