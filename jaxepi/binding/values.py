"""Check users' descriptions of parameters, and turn them into the pytrees that engines sample."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxepi.binding.timeline import Timeline
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.rates import Forced, PerGroup, RandomWalk, Seasonal, Steps
from jaxepi.data.dates import day_label, parse_time
from jaxepi.data.prior_spec import Unsaved
from jaxepi.models.parameters import (
    Known,
    Modulated,
    Stacked,
    Stepped,
    Unavailable,
    Unknown,
    Value,
    Walk,
    seasonal_cycle,
)

_RESERVED = ("R0", "chain", "draw", "date", "group", "weekday")


def default_walk_scale(every: int) -> dist.Distribution:
    """The prior for a walk's steps: about 15% a week. It avoids 0, which would claim a constant rate."""
    return dist.LogNormal(math.log(0.15 * math.sqrt(every / 7)), 0.6)


def in_float64(tree: Any) -> Any:
    """A pytree, such as a prior, with NumPy float64 leaves, but for those that JAX is tracing."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf, np.float64), tree)


def is_traced(tree: Any) -> bool:
    """Whether a value has no numbers yet, as within a user's own model. It cannot then be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def fixed(value: Value) -> np.ndarray:
    """A value's numbers, or NaN if they are unknown or traced."""
    return np.asarray(value.value if isinstance(value, Known) and not is_traced(value) else np.nan)


@dataclass
class ValueBuilder:
    """Builds the parameters of one model, and records the dimensions of their sites.

    With no ``timeline`` it only checks them.
    """

    groups: tuple[str, ...] | None
    timeline: Timeline | None
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)

    def over_time(self, parameter: Any, name: str, most: float = math.inf) -> Value:
        """A parameter between 0 and ``most`` that may change over time."""
        match parameter:
            case RandomWalk():
                return self._walk(parameter, name, most)
            case Steps():
                return self._steps(parameter, name, most)
            case Seasonal(base, amplitude, peak, period):
                amplitude = self.constant(amplitude, f"{name}_amplitude", 1)
                timing = Known(np.float64(self._day(peak, name))), Known(np.float64(period))
                return Modulated(self.over_time(base, name, most), seasonal_cycle, (amplitude, *timing))
            case Forced(base, function):
                self._check_function(function, name)
                return Modulated(self.over_time(base, name, most), function)
        if callable(parameter) and not isinstance(parameter, dist.Distribution):
            return self.over_time(Forced(1.0, parameter), name, most)
        return self.constant(parameter, name, most)

    def constant(self, parameter: Any, name: str, most: float = math.inf, absent: Any = None, **site: Any) -> Value:
        """A number or prior, shared or for each group. ``absent`` is the value of groups that are left out."""
        if isinstance(parameter, Unsaved):
            return Unavailable(
                f"{name} is {parameter.description}, which a file cannot hold. Use load_fit(path, model=model)."
            )
        if isinstance(parameter, PerGroup):
            if not isinstance(parameter.prior, dist.Distribution) or parameter.prior.shape():
                raise InputError(f"{name}: PerGroup takes one prior, such as PerGroup(dist.LogNormal(-1, 0.5)).")
            parameter = parameter.prior.expand((len(self.groups),)) if self.groups else parameter.prior
        if isinstance(parameter, dist.Distribution):
            self.check_prior(parameter, name, most)
            self.declare(name, self._group_dims(parameter.shape(), name))
            return Unknown(name, in_float64(parameter), **site)
        if hasattr(parameter, "items"):
            parameter = self._in_group_order(parameter, name, absent)
        if isinstance(parameter, list | tuple) and any(isinstance(item, dist.Distribution) for item in parameter):
            self._group_dims((len(parameter),), name)
            labels = [re.sub(r"\W+", "_", group) for group in self.groups or ()]
            scalars = ValueBuilder(None, None, self.dims)
            return Stacked(
                tuple(
                    scalars.constant(item, f"{name}_{label}", most, **site)
                    for item, label in zip(parameter, labels, strict=True)
                )
            )
        numbers = known_numbers(parameter, name, most)
        self._group_dims(numbers.shape, name)
        return Known(numbers)

    def declare(self, name: str, dims: tuple[str, ...]) -> None:
        """Claim a name for a variable of the results."""
        if name in self.dims or name in _RESERVED:
            raise InputError(f"The name {name!r} is taken by another part of the model or its results. Choose another.")
        self.dims[name] = dims

    def _walk(self, walk: RandomWalk, name: str, most: float) -> Walk:
        initial = self.constant(walk.initial, f"{name}_initial", most, reported=False)
        given = default_walk_scale(walk.every) if walk.scale is None else walk.scale
        scale = self.constant(given, f"{name}_scale", precision_power=-2.0)
        if any(np.any(fixed(part) <= 0) for part in (initial, scale)):
            raise InputError(f"{name}: a random walk's initial value and scale must be above 0.")
        timeline = self.timeline or Timeline(0, False, 1)
        built = Walk(name, initial, scale, int(walk.every), timeline.lead_in, timeline.days)
        first_days = timeline.lead_in + walk.every * np.arange(built.intervals(timeline.days))
        self.coords[f"{name}_from"] = timeline.labels(first_days)
        self.declare(
            name,
            (f"{name}_from", "group") if _has_groups(initial) or _has_groups(scale) else (f"{name}_from",),
        )
        return built

    def _steps(self, steps: Steps, name: str, most: float) -> Stepped:
        changes = sorted(steps.changes.items(), key=lambda change: self._day(change[0], name))
        levels = [self.constant(steps.initial, f"{name}_initial", most)]
        for time, level in changes:
            label = day_label(*parse_time(time, name)).replace(" ", "_")
            levels.append(self.constant(level, f"{name}_from_{label}", most))
        return Stepped(tuple(levels), np.array([self._day(time, name) for time, _ in changes]))

    def _day(self, time: Any, name: str) -> int:
        return self.timeline.day_of(time, name) if self.timeline else parse_time(time, name)[0]

    def _in_group_order(self, by_group: Any, name: str, absent: Any) -> list[Any]:
        given = {str(group): value for group, value in by_group.items()}
        for group in given.keys() - set(self.groups or ()):
            raise unknown_name("group", group, self.groups or (), name)
        ordered = [given.get(group, absent) for group in self.groups or ()]
        for group, value in zip(self.groups or (), ordered, strict=True):
            if value is None:
                raise InputError(f"{name} has no value for the group {group!r}.")
        return ordered

    def _group_dims(self, shape: tuple[int, ...], name: str) -> tuple[str, ...]:
        if shape and (not self.groups or shape != (len(self.groups),)):
            expected = f"one value or one for each of the {len(self.groups)} groups" if self.groups else "one value"
            raise InputError(f"{name} needs {expected}, but has shape {shape}.")
        return ("group",) if shape else ()

    def _check_function(self, function: Any, name: str) -> None:
        try:
            shape = np.shape(jax.eval_shape(function, 0.0))
        except (TypeError, ValueError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"{name}: the function must take the time and use jax.numpy, with jnp.where for 'if'. {reason}"
            ) from None
        self._group_dims(shape, name)

    @staticmethod
    def check_prior(prior: dist.Distribution, name: str, most: float) -> None:
        """Refuse a prior that reaches below 0 or above ``most``."""
        support = getattr(prior.support, "base_constraint", prior.support)
        low = getattr(support, "lower_bound", -np.inf)
        high = getattr(support, "upper_bound", np.inf)
        low, high = 0 if is_traced(low) else low, most if is_traced(high) else high
        if support.is_discrete or np.any(np.asarray(low) < 0) or np.any(np.asarray(high) > most):
            fitting = "Beta or Uniform" if most == 1 else "LogNormal, Gamma or TruncatedNormal with low=0"
            raise InputError(
                f"{name}: a {type(prior).__name__} prior does not suit a continuous value {_range(most)}. "
                f"Use {fitting}."
            )


def known_numbers(parameter: Any, name: str, most: float = math.inf) -> Any:
    """Finite numbers between 0 and ``most``."""
    if isinstance(parameter, jax.Array | list | tuple) and is_traced(parameter):
        return jnp.asarray(parameter, float)
    try:
        numbers = np.asarray(parameter, np.float64)
    except (TypeError, ValueError):
        kind = f"a {type(parameter).__name__} prior" if isinstance(parameter, dist.Distribution) else repr(parameter)
        hint = " Priors come from numpyro.distributions." if hasattr(parameter, "rvs") else ""
        raise InputError(f"{name} must be a number or numbers here, not {kind}.{hint}") from None
    wrong = ~(np.isfinite(numbers) & (numbers >= 0) & (numbers <= most))
    if wrong.any():
        raise InputError(f"{name} must be a number {_range(most)}, not {numbers[wrong][0]:g}.")
    return numbers


def _range(most: float) -> str:
    return "of 0 or more" if most == math.inf else f"from 0 to {most:g}"


def _has_groups(value: Value) -> bool:
    if isinstance(value, Unknown):
        return bool(value.prior.shape())
    return not isinstance(value, Known) or np.ndim(value.value) > 0
