"""Check users' descriptions of parameters, and turn them into the pytrees that engines sample."""

import math
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxepi.binding.covariates import daily_values
from jaxepi.binding.timeline import Timeline
from jaxepi.core.dependencies import Dependencies, Variation
from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.formula import Formula, as_it_is_now
from jaxepi.core.rates import DatedValues, Forced, Holiday, PerGroup, Pooled, RandomWalk, Seasonal, Steps, Unsaved
from jaxepi.core.snapshots import Snapshot
from jaxepi.data.series.periods import within_yearly
from jaxepi.data.text.dates import day_label, parse_time
from jaxepi.models.computed import Computed, PartlyPooled
from jaxepi.models.parameters import (
    Daily,
    Known,
    Modulated,
    OnDays,
    Stacked,
    Stepped,
    Unavailable,
    Unknown,
    Value,
    seasonal_cycle,
)
from jaxepi.models.walks import Walk

_RESERVED = ("R0_implied", "chain", "draw", "date", "group", "weekday")

_YEARS_AHEAD = 11 * 366

_TOO_CHANGEABLE = {
    Variation.NONE: "must be constant here, but reads something that changes over time",
    Variation.DAILY: "is one group's value, so it can change only from day to day. Put values by group inside it",
    Variation.CONTINUOUS: "cannot depend on the compartments, or on a population that changes",
}


def default_spread() -> dist.Distribution:
    """The prior for the spread of pooled values: groups or people differ by about 30%."""
    return dist.LogNormal(math.log(0.3), 0.6)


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

    With no ``timeline`` it only checks them. Values are ``least`` or more, and formulas read what is ``named``.
    """

    groups: tuple[str, ...] | None
    timeline: Timeline | None
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)
    named: Dependencies | None = None
    least: float = 0.0
    within_group: bool = False
    one_for_all: bool = False

    @property
    def shared(self) -> "ValueBuilder":
        """The builder of values that are one for all groups."""
        return replace(self, groups=None, one_for_all=self.one_for_all or len(self.groups or ()) > 1)

    def over_time(
        self, parameter: Any, name: str, most: float = math.inf, upto: Variation = Variation.CONTINUOUS
    ) -> Value:
        """A parameter up to ``most`` that may change over time."""
        if self.named is not None and self.named.variation(parameter) > upto:
            raise InputError(f"{name} {_TOO_CHANGEABLE[upto]}.")
        match parameter:
            case RandomWalk():
                return self._walk(parameter, name, most)
            case Steps():
                return self._steps(parameter, name, most)
            case DatedValues():
                values = daily_values(parameter, name, self.groups, self.timeline)
                return Daily(known_numbers(values, f"The covariate {name}", most, self.least))
            case Formula():
                return self._formula(parameter, name, most, upto)
            case Seasonal(base, amplitude, peak, period):
                amplitude = replace(self, least=0.0).constant(amplitude, f"{name}_amplitude", 1)
                timing = Known(np.float64(self._day(peak, name))), Known(np.float64(period))
                return Modulated(self.over_time(base, name, most, upto), seasonal_cycle, (amplitude, *timing))
            case Holiday():
                return self._holiday(parameter, name, most, upto)
            case Forced(base, function):
                self._check_function(function, name)
                return Modulated(self.over_time(base, name, most, upto), Snapshot(function, operator.call))
        if callable(parameter) and not isinstance(parameter, dist.Distribution):
            return self.over_time(Forced(1.0, parameter), name, most, upto)
        if hasattr(parameter, "items"):
            parameter = self._in_group_order(parameter, name, None)
        if _has_parts(parameter):
            return self._stacked(parameter, name, partial(ValueBuilder.over_time, most=most, upto=Variation.DAILY))
        return self.constant(parameter, name, most)

    def constant(self, parameter: Any, name: str, most: float = math.inf, absent: Any = None, **site: Any) -> Value:
        """A number or prior, shared or for each group. ``absent`` is the value of groups that are left out."""
        if isinstance(parameter, Unsaved):
            return Unavailable(
                f"{name} is {parameter.description}, which a file cannot hold. Use load_fit(path, model=model)."
            )
        if isinstance(parameter, Formula):
            return self._formula(parameter, name, most, Variation.NONE)
        if isinstance(parameter, Pooled):
            return self._pooled(parameter, name, most)
        if isinstance(parameter, PerGroup):
            if not isinstance(parameter.prior, dist.Distribution) or parameter.prior.shape():
                raise InputError(f"{name}: PerGroup takes one prior, such as PerGroup(dist.LogNormal(-1, 0.5)).")
            if self.one_for_all:
                raise InputError(f"{name} has one value for everyone, so it cannot be PerGroup. Give a plain prior.")
            parameter = parameter.prior.expand((len(self.groups),)) if self.groups else parameter.prior
        if isinstance(parameter, dist.Distribution):
            self.check_prior(parameter, name, most, self.least)
            self.declare(name, self._group_dims(parameter.shape(), name))
            return Unknown(name, in_float64(parameter), **site)
        if hasattr(parameter, "items"):
            parameter = self._in_group_order(parameter, name, absent)
        if _has_parts(parameter):
            return self._stacked(parameter, name, partial(ValueBuilder.constant, most=most, **site))
        numbers = known_numbers(parameter, name, most, self.least)
        self._group_dims(numbers.shape, name)
        return Known(numbers)

    def declare(self, name: str, dims: tuple[str, ...]) -> None:
        """Claim a name for a variable of the results."""
        if name in self.dims or name in _RESERVED:
            raise InputError(f"The name {name!r} is taken by another part of the model or its results. Choose another.")
        self.dims[name] = dims

    def _stacked(self, members: Sequence[Any], name: str, build: Callable[..., Value]) -> Stacked:
        self._group_dims((len(members),), name)
        labels = [re.sub(r"\W+", "_", group) for group in self.groups or ()]
        own = replace(self, groups=None, within_group=True)
        return Stacked(tuple(build(own, x, f"{name}_{label}") for x, label in zip(members, labels, strict=True)))

    def _formula(self, formula: Formula, name: str, most: float, upto: Variation) -> Computed:
        if self.named is None:
            raise InputError(f"{name} cannot be a Formula here. Give a number or a prior.")
        variation = self.named.variation(formula, at_start=upto == Variation.NONE)
        if variation > upto:
            raise InputError(f"The formula for {name} {_TOO_CHANGEABLE[upto]}.")
        if callable(formula.expression):
            self._check_function(lambda x: formula.evaluate(dict.fromkeys(formula.names, x)), name, "its names")
        self.declare(f"{name}_initial" if variation else name, ("group",))
        shared = self.groups is None and not self.within_group
        return Computed(name, as_it_is_now(formula), (self.least, most), variation >= Variation.CONTINUOUS, shared)

    def _pooled(self, pooled: Pooled, name: str, most: float) -> PartlyPooled:
        if not self.groups or self.named is None:
            raise InputError(f"{name}: Pooled needs a population in groups, and any counts that it describes by group.")
        centre = self.shared.constant(pooled.centre, f"{name}_centre", most)
        given = default_spread() if pooled.spread is None else pooled.spread
        spread = replace(self.shared, least=0.0).constant(given, f"{name}_spread", precision_power=-2.0)
        low = _bounds(centre.prior)[0] if isinstance(centre, Unknown) else fixed(centre)
        signed = not is_traced(low) and (low < 0 or (isinstance(centre, Known) and low == 0 and self.least < 0))
        share = most == 1 or isinstance(pooled.centre, dist.Beta)
        if fixed(spread) <= 0 or (not signed and fixed(centre) in (0, 1 if share else math.inf)):
            raise InputError(f"{name}: pooling needs a spread above 0, and a centre that is not at a limit.")
        self.declare(name, ("group",))
        return PartlyPooled(
            name, centre, spread, len(self.groups), "identity" if signed else "logit" if share else "log"
        )

    def _walk(self, walk: RandomWalk, name: str, most: float) -> Walk:
        positive = replace(self, least=0.0)
        initial = positive.constant(walk.initial, f"{name}_initial", most, reported=False)
        given = default_walk_scale(walk.every) if walk.scale is None else walk.scale
        scale = positive.constant(given, f"{name}_scale", precision_power=-2.0)
        common = None
        if walk.common is not None:
            if not self.groups:
                raise InputError(f"{name}: a walk's common part needs a population in groups.")
            common = positive.shared.constant(walk.common, f"{name}_common", precision_power=-2.0)
        toward = None if walk.toward is None else positive.constant(walk.toward, f"{name}_toward", most)
        shares = {"persistence": walk.persistence, "momentum": walk.momentum}
        persistence, momentum = (
            None if x is None else positive.constant(x, f"{name}_{key}", 1) for key, x in shares.items()
        )
        if any(np.any(fixed(part) <= 0) for part in (initial, scale, common or scale, toward or scale)):
            raise InputError(f"{name}: a random walk's initial value, scale and toward must be above 0.")
        timeline = self.timeline or Timeline(0, False, 1)
        apart = len(self.groups or ()) * (common is not None)
        shape = toward, persistence, momentum, float(walk.tails), walk.smooth, walk.toward_r and float(walk.toward_r)
        built = Walk(name, initial, scale, int(walk.every), timeline.lead_in, timeline.days, common, apart, *shape)
        built = replace(built, unfinished=np.float64((timeline.lead_in - timeline.days) % walk.every / walk.every))
        first_days = timeline.lead_in + walk.every * np.arange(built.intervals(timeline.days))
        self.coords[f"{name}_from"] = timeline.labels(first_days)
        self.declare(name, (f"{name}_from", "group"))
        return built

    def _holiday(self, holiday: Holiday, name: str, most: float, upto: Variation) -> OnDays:
        timeline = self.timeline or Timeline(0, True, 1)
        marked = within_yearly(holiday.first, holiday.last, timeline.origin + np.arange(timeline.days + _YEARS_AHEAD))
        if not timeline.dated:
            raise InputError(
                f"{name}: a Holiday needs calendar dates, but the days here are numbered. Give a start date."
            )
        label = f"{name}_holiday_{holiday.first}".replace("-", "_")
        factor = replace(self, least=0.0).constant(holiday.factor, label)
        return OnDays(self.over_time(holiday.base, name, most, upto), factor, marked)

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

    def _check_function(self, function: Any, name: str, takes: str = "the time") -> None:
        try:
            shape = np.shape(jax.eval_shape(lambda time: function(time), 0.0))
        except (TypeError, ValueError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"{name}: the function must take {takes} and use jax.numpy, with jnp.where for 'if'. {reason}"
            ) from None
        self._group_dims(shape, name)

    @staticmethod
    def check_prior(prior: dist.Distribution, name: str, most: float, least: float = 0.0) -> None:
        """Refuse a prior that reaches below ``least`` or above ``most``."""
        low, high = _bounds(prior)
        low, high = least if is_traced(low) else low, most if is_traced(high) else high
        if prior.support.is_discrete or np.any(np.asarray(low) < least) or np.any(np.asarray(high) > most):
            fitting = "Beta or Uniform" if most == 1 else "LogNormal, Gamma or TruncatedNormal with low=0"
            raise InputError(
                f"{name}: a {type(prior).__name__} prior does not suit a continuous value {_range(most, least)}. "
                f"Use {fitting}."
            )


def known_numbers(parameter: Any, name: str, most: float = math.inf, least: float = 0.0) -> Any:
    """Finite numbers between ``least`` and ``most``."""
    if isinstance(parameter, jax.Array | list | tuple) and is_traced(parameter):
        return jnp.asarray(parameter, float)
    try:
        numbers = np.asarray(parameter, np.float64)
    except (TypeError, ValueError):
        kind = f"a {type(parameter).__name__} prior" if isinstance(parameter, dist.Distribution) else repr(parameter)
        hint = " Priors come from numpyro.distributions." if hasattr(parameter, "rvs") else ""
        hint += " For arithmetic on other parameters, use Formula." * isinstance(parameter, str)
        raise InputError(f"{name} must be a number or numbers here, not {kind}.{hint}") from None
    wrong = ~(np.isfinite(numbers) & (numbers >= least) & (numbers <= most))
    if wrong.any():
        raise InputError(f"{name} must be a number {_range(most, least)}, not {numbers[wrong][0]:g}.")
    return numbers


def _range(most: float, least: float) -> str:
    return "of any sign" if least < 0 else "of 0 or more" if most == math.inf else f"from 0 to {most:g}"


def _bounds(prior: dist.Distribution) -> tuple[Any, Any]:
    support = getattr(prior.support, "base_constraint", prior.support)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _has_parts(parameter: Any) -> bool:
    """Whether this lists a value for each group, and some are more than numbers."""
    return isinstance(parameter, list | tuple) and any(callable(item) or is_dataclass(item) for item in parameter)
