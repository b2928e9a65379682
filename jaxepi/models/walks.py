"""Random walks on the logarithm of a rate, which may revert and have heavy tails."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from jaxepi.models.parameters import REPORTED, Run, Value

_LEAST_PERSISTENCE = 0.7
_STEADY_SCALE = 0.08


def usual_persistence(scale: Array, every: int) -> Array:
    """That of a reverting walk whose steps have this scale. It is nearly 1 if they are small."""
    weekly_scale = scale * (7 / every) ** 0.5
    return (_LEAST_PERSISTENCE + (1 - _LEAST_PERSISTENCE) / (1 + (weekly_scale / _STEADY_SCALE) ** 8)) ** (every / 7)


def heavy_tailed(normal: Array, tails: float) -> Array:
    """Johnson's unbounded transform of standard normal values, which leaves small ones as they are."""
    return jnp.sinh(tails * normal) / tails if tails else normal


class Shape(NamedTuple):
    """How a walk's steps follow from its past. ``gap`` is its log distance from where it reverts to."""

    gap: Array
    last_step: Array
    persistence: ArrayLike
    momentum: ArrayLike

    def drift(self, gap: Array, last_step: Array) -> Array:
        return self.momentum * last_step - (1 - self.persistence) * gap

    def after(self, steps: Float[Array, "step *group"]) -> "Shape":
        return self._replace(gap=self.gap + jnp.sum(steps, axis=0), last_step=steps[-1]) if len(steps) else self


class Increments(dist.Distribution):
    """Steps by time and group, each of which is ``mean + scale * heavy_tailed(z)`` plus the drift of its ``Shape``."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("mean_step", "scale", "past")
    pytree_aux_fields = ("tails",)
    support = dist.constraints.real

    def __init__(self, mean_step: Array, scale: Array, past: Shape, tails: float) -> None:
        self.mean_step, self.scale, self.past, self.tails = mean_step, scale, past, tails
        super().__init__(batch_shape=jnp.shape(scale), validate_args=False)

    def from_normal(self, normal: Float[Array, "step *group"]) -> Float[Array, "step *group"]:
        """The steps that standard normal values give."""

        def advance(state: tuple[Array, Array], shock: Array) -> tuple[tuple[Array, Array], Array]:
            step = shock + self.past.drift(*state)
            return (state[0] + step, step), step

        shocks = self.mean_step + self.scale * heavy_tailed(normal, self.tails)
        return jax.lax.scan(advance, (self.past.gap, self.past.last_step), shocks)[1]

    @jax.numpy_rank_promotion("allow")
    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        time, first = jnp.ndim(value) - len(self.batch_shape), np.arange(self.batch_shape[0]) == 0
        gaps = self.past.gap + jnp.cumsum(value, axis=time) - value
        earlier = jnp.where(
            first.reshape(-1, *[1] * (len(self.batch_shape) - 1)), self.past.last_step, jnp.roll(value, 1, time)
        )
        shocks = (value - self.past.drift(gaps, earlier) - self.mean_step) / self.scale
        normal = jnp.arcsinh(self.tails * shocks) / self.tails if self.tails else shocks
        return jax.scipy.stats.norm.logpdf(normal) - jnp.log(self.scale) - jnp.log1p((self.tails * shocks) ** 2) / 2

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        normal = jax.random.normal(key, (*sample_shape, *self.batch_shape), self.scale.dtype)
        return jax.vmap(self.from_normal)(normal.reshape(-1, *self.batch_shape)).reshape(normal.shape)


class Walk(Value):
    """A geometric random walk whose first interval also covers the ``lead_in`` days before the data.

    Steps within ``fitted_days`` are the site ``<name>_steps``. Later ones are ``<name>_future``, in
    standard deviations. Steps that groups take together are ``<name>_common_steps`` and ``<name>_common_future``, and
    those in ``<name>_steps`` include them.
    """

    name: str = eqx.field(static=True)
    initial: Value
    scale: Value
    every: int = eqx.field(static=True)
    lead_in: int = eqx.field(static=True)
    fitted_days: int = eqx.field(static=True)
    common: Value | None = None
    groups: int = eqx.field(static=True, default=0)
    toward: Value | None = None
    persistence: Value | None = None
    momentum: Value | None = None
    tails: float = eqx.field(static=True, default=0.0)

    def intervals(self, days: int) -> int:
        """How many values the walk takes in this many days."""
        return max(1, -((self.lead_in - days) // self.every))

    def __call__(self, run: Run) -> Float[Array, "day _"]:
        initial, scale = self.initial.at_start(run), self.scale.at_start(run)
        shape = self._shape(run, initial, scale)
        groups = (
            (self.groups,) if self.groups else jnp.broadcast_shapes(*map(jnp.shape, (initial, scale, *(shape or ()))))
        )
        shape = shape and Shape(*(jnp.broadcast_to(part, groups) for part in shape))
        fitted = self.intervals(self.fitted_days)
        future = self.intervals(run.days) - fitted
        shared: list[Any] = [0.0, 0.0]
        if self.common is not None:
            shared = _steps(f"{self.name}_common", self.common.at_start(run), (fitted - 1, future), (1,), shared)
        steps = [
            jnp.zeros((1, *groups)),
            *_steps(self.name, scale, (fitted - 1, future), groups, shared, shape, self.tails),
        ]
        levels = jnp.broadcast_to(initial, groups)[None] * jnp.exp(jnp.cumsum(jnp.concatenate(steps), axis=0))
        levels = numpyro.deterministic(self.name, levels).reshape(len(levels), -1)
        daily = jnp.repeat(levels, self.every, axis=0)
        daily = jnp.concatenate([jnp.repeat(levels[:1], self.lead_in, axis=0), daily])[: run.days]
        # A scenario on what the first value reads moves the whole walk.
        return daily if run.usual is run else daily * jnp.atleast_2d(self.initial(run)) / jnp.atleast_2d(initial)

    def _shape(self, run: Run, initial: Array, scale: Array) -> Shape | None:
        """``None`` for a plain walk."""
        toward, persistence, momentum = (
            None if part is None else part.at_start(run) for part in (self.toward, self.persistence, self.momentum)
        )
        if toward is None and persistence is None and momentum is None and not self.tails:
            return None
        if persistence is None:
            persistence = jnp.ones(()) if toward is None else usual_persistence(scale, self.every)
        gap = jnp.zeros(()) if toward is None else jnp.log(initial) - jnp.log(toward)
        return Shape(gap, jnp.zeros(()), persistence, 0.0 if momentum is None else momentum)


def _steps(
    name: str,
    scale: Array,
    counts: tuple[int, int],
    groups: tuple[int, ...],
    means: list[Any],
    shape: Shape | None = None,
    tails: float = 0.0,
) -> list[Array]:
    fitted, future = (jnp.zeros((count, *groups)) for count in counts)
    if len(fitted):
        scales = jnp.broadcast_to(scale, fitted.shape)
        prior = (
            Increments(means[0], scales, shape, tails) if shape else dist.Normal(means[0], scales, validate_args=False)
        )
        fitted = numpyro.sample(f"{name}_steps", prior, infer={REPORTED: False})
    if len(future):
        standard, scales = (
            numpyro.sample(f"{name}_future", dist.Normal().expand(future.shape)),
            jnp.broadcast_to(scale, future.shape),
        )
        future = (
            Increments(means[1], scales, shape.after(fitted), tails).from_normal(standard)
            if shape
            else means[1] + standard * scales
        )
    return [fitted, future]
