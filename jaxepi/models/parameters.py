"""Parameters as pytrees that declare their unknowns to numpyro and give their values day by day.

Numbers and priors are leaves, so a compiled program serves any model of the same structure.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi.core.errors import InputError

PRECISION_POWER = "precision_power"
"""A key of a site's ``infer``: the site sets the precision of other unknowns, as its value to this power."""

REPORTED = "reported"
"""A key of a site's ``infer``: false if users see only what is derived from the site."""


class Value(eqx.Module):
    """A parameter: a scalar, a ``(group,)`` array, or a ``(day, group)`` array if it changes over time."""

    @abc.abstractmethod
    def __call__(self, days: int) -> Array:
        """Sample the unknowns, and return the value over a run of this many days."""

    def with_forcing(self, days: int) -> tuple[Array, Partial | None]:
        """The value, and the function of continuous time that multiplies it, if there is one."""
        return self(days), None


class Known(Value):
    value: Float[ArrayLike, "*group"]

    def __call__(self, days: int) -> Array:
        return jnp.asarray(self.value)


class Unknown(Value):
    name: str = eqx.field(static=True)
    prior: dist.Distribution
    precision_power: float = eqx.field(static=True, default=0.0)
    reported: bool = eqx.field(static=True, default=True)

    def __call__(self, days: int) -> Array:
        return numpyro.sample(
            self.name, self.prior, infer={PRECISION_POWER: self.precision_power, REPORTED: self.reported}
        )


class Stacked(Value):
    """One scalar parameter for each group, some known and some not."""

    members: tuple[Value, ...]

    def __call__(self, days: int) -> Float[Array, " group"]:
        return jnp.stack([member(days) for member in self.members])


class Stepped(Value):
    """``levels[k + 1]`` from day ``change_days[k]`` on."""

    levels: tuple[Value, ...]
    change_days: Int[ArrayLike, " change"]

    def __call__(self, days: int) -> Float[Array, "day _"]:
        levels = jnp.stack(jnp.broadcast_arrays(*(jnp.atleast_1d(level(days)) for level in self.levels)))
        return levels[jnp.sum(np.arange(days)[:, None] >= jnp.asarray(self.change_days)[None], axis=1)]


class Walk(Value):
    """A geometric random walk whose first interval also covers the ``lead_in`` days before the data.

    Steps within ``fitted_days`` are the site ``<name>_steps``. Later ones are ``<name>_future``, in
    standard deviations.
    """

    name: str = eqx.field(static=True)
    initial: Value
    scale: Value
    every: int = eqx.field(static=True)
    lead_in: int = eqx.field(static=True)
    fitted_days: int = eqx.field(static=True)

    def intervals(self, days: int) -> int:
        """How many values the walk takes in this many days."""
        return max(1, -((self.lead_in - days) // self.every))

    def __call__(self, days: int) -> Float[Array, "day _"]:
        initial, scale = self.initial(days), self.scale(days)
        groups = jnp.broadcast_shapes(initial.shape, scale.shape)
        fitted = self.intervals(self.fitted_days)
        future = self.intervals(days) - fitted
        steps = [jnp.zeros((1, *groups))]
        if fitted > 1:
            prior = dist.Normal(0.0, jnp.broadcast_to(scale, (fitted - 1, *groups)), validate_args=False)
            steps.append(numpyro.sample(f"{self.name}_steps", prior, infer={REPORTED: False}))
        if future > 0:
            prior = dist.Normal().expand((future, *groups))
            steps.append(numpyro.sample(f"{self.name}_future", prior) * jnp.broadcast_to(scale, (future, *groups)))
        levels = jnp.broadcast_to(initial, groups)[None] * jnp.exp(jnp.cumsum(jnp.concatenate(steps), axis=0))
        levels = numpyro.deterministic(self.name, levels).reshape(len(levels), -1)
        daily = jnp.repeat(levels, self.every, axis=0)
        return jnp.concatenate([jnp.repeat(levels[:1], self.lead_in, axis=0), daily])[:days]


class Modulated(Value):
    """``base`` times ``function(*arguments, t)``. Called directly, it takes t at the middle of each day."""

    base: Value
    function: Callable[..., Any] = eqx.field(static=True)
    arguments: tuple[Value, ...] = ()

    def with_forcing(self, days: int) -> tuple[Array, Partial]:
        value, inner = self.base.with_forcing(days)
        forcing = Partial(self.function, *(argument(days) for argument in self.arguments))
        return value, forcing if inner is None else Partial(_product, inner, forcing)

    def __call__(self, days: int) -> Float[Array, "day _"]:
        value, forcing = self.with_forcing(days)
        return jnp.atleast_2d(value) * eqx.filter_vmap(forcing)(jnp.arange(days) + 0.5).reshape(days, -1)


class Scaled(Value):
    """``base`` times ``factor`` from ``first_day`` on: a scenario."""

    base: Value
    factor: Float[ArrayLike, ""]
    first_day: Int[ArrayLike, ""]

    def with_forcing(self, days: int) -> tuple[Array, Partial | None]:
        value, forcing = self.base.with_forcing(days)
        return self._scale(value, days), forcing

    def __call__(self, days: int) -> Float[Array, "day _"]:
        return self._scale(self.base(days), days)

    def _scale(self, value: Array, days: int) -> Array:
        return jnp.atleast_2d(value) * jnp.where(jnp.arange(days) >= self.first_day, self.factor, 1.0)[:, None]


class Unavailable(Value):
    """A part of a saved model that its file could not hold."""

    message: str = eqx.field(static=True)

    def __call__(self, days: int) -> Array:
        raise InputError(self.message)


def seasonal_cycle(amplitude: Array, peak: Array, period: Array, time: ArrayLike) -> Array:
    """``1 + amplitude * cos(2 pi (t - peak) / period)``."""
    return 1 + amplitude * jnp.cos(2 * jnp.pi * (time - peak) / period)


def _product(first: Partial, second: Partial, time: ArrayLike) -> Array:
    return first(time) * second(time)


class Coupled(Value):
    """A mixing matrix with 1 on its diagonal: ``I + strength * between``."""

    between: Float[ArrayLike, "group group"]
    strength: Value

    def __call__(self, days: int) -> Float[Array, "group group"]:
        return jnp.eye(np.shape(self.between)[0]) + self.strength(days) * self.between


class Daily(Value):
    """Known values for each day. Beyond them, the mean of the last week holds."""

    values: Float[ArrayLike, "day _"]

    def __call__(self, days: int) -> Float[Array, "day _"]:
        values = jnp.asarray(self.values)
        later = jnp.repeat(jnp.mean(values[-7:], axis=0, keepdims=True), max(days - len(values), 0), axis=0)
        return jnp.concatenate([values, later])[:days]
