"""Random walks on a value or its logarithm, which may revert and have heavy tails."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxepi.models.lengths import WEEK, next_multiple, padded_length
from jaxepi.models.parameters import LATENT, REPORTED, Run, Value

_LEAST_PERSISTENCE = 0.7
_STEADY_SCALE = 0.08
_SHARPNESS = 8
"""How quickly the persistence falls as the weekly scale passes the steady one."""
_FEWEST_SUSCEPTIBLE = 1e-3
_LONGEST_PRODUCT = 64

LAST_R, DEPLETION = "_last_r", "_depletion_future"


def usual_persistence(scale: Array, every: int) -> Array:
    """That of a reverting walk whose steps have this scale. It is nearly 1 if they are small."""
    weekly_scale = scale * (WEEK / every) ** 0.5
    weekly = _LEAST_PERSISTENCE + (1 - _LEAST_PERSISTENCE) / (1 + (weekly_scale / _STEADY_SCALE) ** _SHARPNESS)
    return weekly ** (every / WEEK)


def running_total(steps: ArrayLike, axis: int = 0) -> Array:
    """The cumulative sum. For a short walk it is one product, where XLA's own is six kernels to compile."""
    steps = jnp.asarray(steps)
    length = steps.shape[axis]
    if length > _LONGEST_PRODUCT:
        return jnp.cumsum(steps, axis)
    lower = np.tri(length, dtype=steps.dtype)
    return jnp.moveaxis(jnp.tensordot(lower, steps, (1, axis), precision="highest"), 0, axis)


def heavy_tailed(normal: Array, tails: float) -> Array:
    """Johnson's unbounded transform of standard normal values, which leaves small ones as they are."""
    return jnp.sinh(tails * normal) / tails if tails else normal


class Dynamics(NamedTuple):
    """How a walk's steps follow from its past. ``gap`` is its log distance from where it reverts to."""

    gap: Array
    last_step: Array
    persistence: ArrayLike
    momentum: ArrayLike

    def drift(self, gap: Array, last_step: Array) -> Array:
        return self.momentum * last_step - (1 - self.persistence) * gap

    def after(self, steps: Float[Array, "step *group"], real: Any = None) -> "Dynamics":
        """Once these steps are taken, or the first ``real`` ones of them; the rest must be 0."""
        if not len(steps):
            return self
        return self._replace(gap=self.gap + jnp.sum(steps, axis=0), last_step=steps[-1 if real is None else real - 1])


class Increments(dist.Distribution):
    """The steps by time and group, each ``mean + scale * heavy_tailed(z)`` plus the drift of its ``Dynamics``."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("mean_step", "scale", "past")
    pytree_aux_fields = ("tails",)
    support = dist.constraints.real

    def __init__(self, mean_step: Array, scale: Array, past: Dynamics, tails: float) -> None:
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
        time = jnp.ndim(value) - len(self.batch_shape)
        first = np.arange(self.batch_shape[0]) == 0
        gaps = self.past.gap + running_total(value, time) - value
        earlier = jnp.where(
            first.reshape(-1, *[1] * (len(self.batch_shape) - 1)), self.past.last_step, jnp.roll(value, 1, time)
        )
        shocks = (value - self.past.drift(gaps, earlier) - self.mean_step) / self.scale
        normal = jnp.arcsinh(self.tails * shocks) / self.tails if self.tails else shocks
        return jax.scipy.stats.norm.logpdf(normal) - jnp.log(self.scale) - jnp.log1p((self.tails * shocks) ** 2) / 2

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        normal = jax.random.normal(key, (*sample_shape, *self.batch_shape), self.scale.dtype)
        return jax.vmap(self.from_normal)(normal.reshape(-1, *self.batch_shape)).reshape(normal.shape)


class WithSpares(dist.Distribution):
    """Only the first steps are ``real``. The rest are standard normal, scaled to a density of 1 at 0."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("steps", "real")
    support = dist.constraints.real

    def __init__(self, steps: dist.Distribution, real: Bool[Array, "step *group"]) -> None:
        self.steps, self.real = steps, real
        super().__init__(batch_shape=steps.batch_shape, validate_args=False)

    @jax.numpy_rank_promotion("allow")
    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return jnp.where(self.real, self.steps.log_prob(value), -jnp.square(value) / 2)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Spare steps are drawn as real ones are, which is all that a starting point needs."""
        return self.steps.sample(key, sample_shape)


class Walk(Value):
    """A geometric random walk whose first interval also covers the ``lead_in`` days before the data.

    Its steps in ``fitted_days`` are the site ``<name>_steps``. Later ones are ``<name>_future``, in
    standard deviations. Those that groups take together are ``<name>_common_steps`` and ``<name>_common_future``, and
    those in ``<name>_steps`` include them. In a padded model, only the first ``real_steps`` fitted ones are taken.
    A walk that reverts ``toward_r`` reads R on the last fitted day from ``<name>_last_r``, and how the susceptible
    run down after it from ``<name>_depletion_future``. Both have a column for each group, and one for all together.
    A ``signed`` walk adds its steps to the value itself. ``unfinished`` is the share of the last fitted interval
    that is still to come on that day.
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
    smooth: bool = eqx.field(static=True, default=False)
    toward_r: float | None = eqx.field(static=True, default=None)
    signed: bool = eqx.field(static=True, default=False)
    unfinished: Float[ArrayLike, ""] = 0.0
    real_steps: Int[ArrayLike, ""] | None = None

    def intervals(self, days: int) -> int:
        """How many values the walk takes in this many days."""
        return max(1, -((self.lead_in - days) // self.every))

    def at_centre(self) -> Value:
        return self.initial.at_centre()

    def typical(self) -> np.ndarray:
        return self.initial.typical()

    def can_pad(self, days: int) -> bool:
        return self.intervals(self.fitted_days) > 1 and self.fitted_days <= days

    def padded_days(self, days: int) -> int:
        """It needs room for as many future steps as it takes now."""
        return padded_length(self.fitted_days) + next_multiple(days - self.fitted_days, self.every)

    def padded(self, days: int) -> Value:
        """The steps of the extra days are unknowns of their own, which nothing reads."""
        real_steps = np.array(self.intervals(self.fitted_days) - 1)
        return replace(self, fitted_days=padded_length(self.fitted_days), real_steps=real_steps)

    def feedback(self, days: int, last_r: Callable[[], Array], susceptible: Callable[[], Array]) -> dict[str, Array]:
        """To revert toward an R it reads that R where the counts end, and beyond them the depletion."""
        if self.toward_r is None:
            return {}
        found = {}
        # A padded run may end with the counts, however many days it has room for.
        if days == self.fitted_days or self.real_steps is not None:
            found[self.name + LAST_R] = last_r()
        if self.intervals(days) > self.intervals(self.fitted_days):
            found[self.name + DEPLETION] = self._depletion(susceptible())
        return found

    def site_lengths(self, days: int) -> dict[str, int]:
        fitted = self.intervals(self.fitted_days)
        every = self.intervals(days)
        owners = [self.name] if self.common is None else [self.name, f"{self.name}_common"]
        parts = {"steps": fitted - 1, "future": every - fitted}
        lengths = {self.name: every} | ({} if self.toward_r is None else {self.name + DEPLETION: every - fitted})
        return lengths | {f"{owner}_{part}": length for owner in owners for part, length in parts.items()}

    def __call__(self, run: Run) -> Float[Array, "day _"]:
        initial = self.initial.at_start(run)
        scale = self.scale.at_start(run)
        dynamics = self._dynamics(run, initial, scale)
        groups = (
            (self.groups,)
            if self.groups
            else jnp.broadcast_shapes(*map(jnp.shape, (initial, scale, *(dynamics or ()))))
        )
        dynamics = dynamics and Dynamics(*(jnp.broadcast_to(part, groups) for part in dynamics))
        fitted = self.intervals(self.fitted_days)
        future = self.intervals(run.days) - fitted
        take = partial(_steps, counts=(fitted - 1, future), real=self.real_steps)
        shared: list[Any] = [0.0, 0.0]
        if self.common is not None:
            shared = take(f"{self.name}_common", self.common.at_start(run), (1,), shared)
        onward = None
        if dynamics and self.toward_r is not None:
            onward = partial(self._reverting, run, dynamics.persistence)
            dynamics = dynamics._replace(persistence=jnp.ones(groups))
        taken = take(self.name, scale, groups, means=shared, dynamics=dynamics, tails=self.tails, onward=onward)
        steps = [jnp.zeros((1, *groups)), *taken]
        first = jnp.broadcast_to(initial, groups)[None]
        distances = running_total(jnp.concatenate(steps))
        levels = first + distances if self.signed else first * jnp.exp(distances)
        if self.real_steps is not None and future:
            index = np.arange(len(levels))
            levels = levels.at[index + (index > self.real_steps) * (fitted - 1 - self.real_steps)].get(mode="clip")
        levels = numpyro.deterministic(self.name, levels).reshape(len(levels), -1)
        daily = self._ramps(levels) if self.smooth else jnp.repeat(levels, self.every, axis=0)
        daily = jnp.concatenate([jnp.repeat(levels[:1], self.lead_in, axis=0), daily])[: run.days]
        if run.usual is run:
            return daily
        # A scenario on what the first value reads moves the whole walk.
        changed = jnp.atleast_2d(self.initial(run))
        usual = jnp.atleast_2d(initial)
        return daily + changed - usual if self.signed else daily * changed / usual

    def _linked(self, values: Array) -> Array:
        """Values on the scale on which the walk steps."""
        return values if self.signed else jnp.log(values)

    def _ramps(self, levels: Float[Array, "interval group"]) -> Float[Array, "day group"]:
        """Each day's value, on a straight line on that scale from the last level to its own."""
        linked = self._linked(levels)
        steps = jnp.diff(linked, axis=0, prepend=linked[:1])
        to_go = 1 - np.arange(1, self.every + 1) / self.every
        ramps = linked[:, None] - to_go[None, :, None] * steps[:, None]
        return (ramps if self.signed else jnp.exp(ramps)).reshape(-1, levels.shape[1])

    def _reverting(self, run: Run, persistence: ArrayLike, past: Dynamics) -> tuple[Dynamics, Array]:
        """The dynamics of the steps beyond the counts, and what each adds for the susceptibles lost by its start."""
        columns = len(run.sizes) + 1
        future = self.intervals(run.days) - self.intervals(self.fitted_days)
        last_r = numpyro.sample(self.name + LAST_R, dist.LogNormal().expand((columns,)))
        depletion = numpyro.sample(self.name + DEPLETION, dist.Normal().expand((future, columns)))
        own = slice(-1) if jnp.shape(past.gap) == (columns - 1,) else -1
        gap = jnp.log(last_r[own] / self.toward_r) + self.smooth * self.unfinished * past.last_step
        past = past._replace(gap=jnp.where(jnp.isfinite(gap), gap, 0), persistence=persistence)
        return past, jnp.asarray(1 - persistence)[None] * depletion[:, own]

    def _depletion(self, susceptible: Float[Array, "time column"]) -> Array:
        """``log(s now / s then)`` at the start of each interval beyond the counts, from the share s at each time."""
        fitted = self.intervals(self.fitted_days)
        real = fitted if self.real_steps is None else self.real_steps + 1
        first = self.lead_in + self.every * real
        today = first - jnp.round(self.every * self.unfinished).astype(int)
        starts = first + self.every * np.arange(self.intervals(len(susceptible) - 1) - fitted)
        logs = jnp.log(jnp.maximum(susceptible, _FEWEST_SUSCEPTIBLE))
        return logs[today][None] - logs.at[starts].get(mode="clip")

    def _dynamics(self, run: Run, initial: Array, scale: Array) -> Dynamics | None:
        """``None`` for a plain walk."""
        toward, persistence, momentum = (
            None if part is None else part.at_start(run) for part in (self.toward, self.persistence, self.momentum)
        )
        reverts = toward is not None or self.toward_r is not None
        if not reverts and persistence is None and momentum is None and not self.tails:
            return None
        if persistence is None:
            persistence = usual_persistence(scale, self.every) if reverts else jnp.ones(())
        gap = jnp.zeros(()) if toward is None else self._linked(initial) - self._linked(toward)
        return Dynamics(gap, jnp.zeros(()), persistence, 0.0 if momentum is None else momentum)


def _steps(
    name: str,
    scale: Array,
    groups: tuple[int, ...],
    means: list[Any],
    dynamics: Dynamics | None = None,
    tails: float = 0.0,
    onward: Callable[[Dynamics], tuple[Dynamics, Array]] | None = None,
    *,
    counts: tuple[int, int],
    real: Any,
) -> list[Array]:
    fitted, future = (jnp.zeros((count, *groups)) for count in counts)
    if len(fitted):
        scales = jnp.broadcast_to(scale, fitted.shape)
        prior = (
            Increments(means[0], scales, dynamics, tails)
            if dynamics
            else dist.Normal(means[0], scales, validate_args=False)
        )
        taken = None if real is None else (jnp.arange(len(fitted)) < real).reshape(-1, *[1] * len(groups))
        prior = prior if taken is None else WithSpares(prior, taken)
        fitted = numpyro.sample(f"{name}_steps", prior, infer={REPORTED: False, LATENT: True})
        fitted = fitted if taken is None else fitted * taken
    if len(future):
        standard = numpyro.sample(f"{name}_future", dist.Normal().expand(future.shape))
        scales = jnp.broadcast_to(scale, future.shape)
        if dynamics is None:
            return [fitted, means[1] + standard * scales]
        past = dynamics.after(fitted, real)
        past, offsets = onward(past) if onward else (past, 0.0)
        future = Increments(means[1] + offsets, scales, past, tails).from_normal(standard)
    return [fitted, future]
