"""A numpyro model as a log density on one unconstrained vector, without running anything eagerly."""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import constrain_fn, potential_energy

from jaxepi.models.parameters import PRECISION_POWER, REPORTED

Values = dict[str, Any]
"""Values of a model's sites by name."""

# These programs take longer to compile than to run.
SELDOM_RUN = {"xla_backend_optimization_level": 0}

HANDLERS = threading.RLock()
"""Hold this while using numpyro's handlers. Their stack is shared by all threads, and we trace in several."""


class Site(NamedTuple):
    """An unknown, with its shape on the unconstrained scale."""

    name: str
    shape: tuple[int, ...]
    precision_power: float
    reported: bool


class LogDensity(eqx.Module):
    """The unnormalised log posterior of a flat, unconstrained position; minus infinity where it fails.

    It is a pytree: pass it to a jitted function as an argument, and new data need no new compilation.
    """

    model: Any
    sites: tuple[Site, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The length of a position."""
        return sum(math.prod(site.shape) for site in self.sites)

    @property
    def precision_powers(self) -> Float[np.ndarray, " unknown"]:
        """For each entry of a position, the power by which it sets other entries' precision, or 0."""
        return np.concatenate([np.full(math.prod(site.shape), site.precision_power) for site in self.sites])

    def unflatten(self, position: Float[ArrayLike, " unknown"]) -> dict[str, Array]:
        """A position as unconstrained values by name."""
        pieces = jnp.split(position, np.cumsum([math.prod(site.shape) for site in self.sites])[:-1])
        return {site.name: piece.reshape(site.shape) for site, piece in zip(self.sites, pieces, strict=True)}

    def constrain(self, position: Float[ArrayLike, " unknown"]) -> dict[str, Array]:
        """A position as parameters by name, with those derived from them."""
        with HANDLERS:
            return constrain_fn(self.model.sample_setting, (), {}, self.unflatten(position), return_deterministic=True)

    def sample_prior(self, key: Array) -> Float[Array, " unknown"]:
        """A position drawn from the prior."""
        return jnp.concatenate([jnp.ravel(value) for _, value in _unknowns(self.model.sample_setting, key)])

    def log_prior(self, position: Float[ArrayLike, " unknown"]) -> Float[Array, ""]:
        """The log prior density of a position."""
        with HANDLERS:
            return -potential_energy(self.model.sample_setting, (), {}, self.unflatten(position))

    def __call__(self, position: Float[ArrayLike, " unknown"]) -> Float[Array, ""]:
        with HANDLERS:
            value = -potential_energy(self.model, (), {}, self.unflatten(position))
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def log_density_of(model: Any) -> LogDensity:
    """Find the unknowns of a callable pytree whose ``sample_setting`` method samples them all."""
    sites = []

    def record(model: Any) -> None:
        for site, value in _unknowns(model.sample_setting, jax.random.key(0)):
            infer = site["infer"]
            sites.append(Site(site["name"], value.shape, infer.get(PRECISION_POWER, 0.0), infer.get(REPORTED, True)))

    jax.eval_shape(record, model)
    return LogDensity(model, tuple(sites))


def _unknowns(prior: Callable[[], Any], key: Array) -> list[tuple[dict[str, Any], Array]]:
    with HANDLERS:
        trace = handlers.trace(handlers.seed(prior, key)).get_trace()
    sampled = [site for site in trace.values() if site["type"] == "sample"]
    return [(site, biject_to(site["fn"].support).inv(site["value"])) for site in sampled]


def setting_at(model: Any, values: Values) -> Any:
    """What a model's ``sample_setting`` gives at these values of its unknowns."""
    with HANDLERS:
        return handlers.substitute(model.sample_setting, data=values)()


@partial(jax.jit, compiler_options=SELDOM_RUN)
def draw_prior(density: LogDensity, keys: Array) -> Float[Array, "draw unknown"]:
    """Positions from the prior, one for the data of each key."""
    return jax.vmap(density.sample_prior)(jax.random.wrap_key_data(keys, impl="threefry2x32"))


def parameters_at(density: LogDensity, position: Any) -> Any:
    """The model's parameters at a position."""
    return setting_at(density.model, density.constrain(position) if density.sites else {})
