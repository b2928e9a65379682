"""Weekly forecasts for many locations that share a trend.

The pool, which is all locations together, is filtered first. Each location is then filtered given the pool's offsets,
and each of its paths follows one of the pool's. Nothing passes between locations after that, so they shard freely.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, UInt32

from jaxepi.core.keys import as_key
from jaxepi.inference.filters.weekly_filter import Series, filter_series, simulate_ahead
from jaxepi.models.population.weekly import WeeklyDynamics


class Forcing(NamedTuple):
    """The log factor on transmission that all locations share."""

    past: Float[ArrayLike, " week"]
    future: Float[ArrayLike, "ahead draw"]


@jax.jit
def forecast_locations(
    shared: tuple[WeeklyDynamics, Forcing], locations: tuple[UInt32[Array, "location 2"], Series]
) -> tuple[Float[Array, "location ahead draw"], Forcing]:
    """For each location, draws of the mean of each future count, and its own offsets."""
    dynamics, forcing = shared

    def one(key: Array, series: Any) -> tuple[Array, Forcing]:
        filtered = filter_series(dynamics, series, jnp.asarray(forcing.past))
        paths = simulate_ahead(as_key(key), dynamics, filtered, series.exposure[-1], jnp.asarray(forcing.future))
        return paths.means, Forcing(filtered.offsets, paths.offsets)

    return jax.vmap(one)(*locations)
