"""A numpyro model as a log density on one unconstrained vector, without running anything eagerly."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import constrain_fn, potential_energy

from jaxepi.compilation.programs import program
from jaxepi.core.errors import InputError, listing, unknown_name
from jaxepi.models.parameters import LATENT, OF_THE_DATA, PRECISION_POWER, REPORTED

Values = dict[str, Any]
"""Values of a model's sites by name."""

PRIOR_DRAWS = 500

_HANDLERS = threading.RLock()


@contextmanager
def isolated() -> Iterator[None]:
    """Use numpyro's handlers unseen by a user's outer ones, and by other threads, which share their stack."""
    with _HANDLERS, handlers.block():
        yield


class Site(NamedTuple):
    """An unknown, with its ``shape`` on the unconstrained scale, and its ``value_shape`` on its own."""

    name: str
    shape: tuple[int, ...]
    precision_power: float
    reported: bool
    latent: bool = False
    value_shape: tuple[int, ...] = ()


class LogDensity(eqx.Module):
    """The unnormalised log posterior of a flat, unconstrained position; minus infinity where it fails.

    It is a pytree: pass it to a jitted function as an argument, and new data need no new compilation.
    The sites that are ``flat`` have uniform priors, and no Jacobian, so that a mode is not pulled to their middle.
    ``without_prior`` leaves the likelihood, with the density of any latent values such as a walk's steps.
    """

    model: Any
    sites: tuple[Site, ...] = eqx.field(static=True)
    flat: tuple[str, ...] = eqx.field(static=True, default=())
    without_prior: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        """The length of a position."""
        return sum(math.prod(site.shape) for site in self.sites)

    @property
    def precision_powers(self) -> Float[np.ndarray, " unknown"]:
        """For each entry of a position, the power by which it sets other entries' precision, or 0."""
        return np.array([site.precision_power for site in self.sites for _ in range(math.prod(site.shape))])

    @property
    def group_of(self) -> Int[np.ndarray, " unknown"]:
        """For each entry, the group that it belongs to, or -1. All have -1 unless it pays to treat groups apart."""
        groups = self.model.separate_groups(self.size) if hasattr(self.model, "separate_groups") else 0
        owned = [site.shape[-1:] == (groups,) and not site.precision_power for site in self.sites]
        owners = (np.arange(groups) if own else -1 for own in owned)
        return np.array(
            [x for site, own in zip(self.sites, owners, strict=True) for x in np.broadcast_to(own, site.shape).flat],
            int,
        )

    def unflatten(self, position: Float[ArrayLike, " unknown"]) -> dict[str, Array]:
        """A position as unconstrained values by name."""
        pieces = jnp.split(position, np.cumsum([math.prod(site.shape) for site in self.sites])[:-1])
        return {site.name: piece.reshape(site.shape) for site, piece in zip(self.sites, pieces, strict=False)}

    def constrain(self, position: Float[ArrayLike, " unknown"]) -> dict[str, Array]:
        """A position as parameters by name, with those derived from them."""
        with isolated():
            return constrain_fn(self.model.sample_setting, (), {}, self.unflatten(position), return_deterministic=True)

    def sample_prior(self, key: Array) -> Float[Array, " unknown"]:
        """A position drawn from the prior."""
        pieces = [jnp.ravel(value) for _, value in _unknowns(self.model.sample_setting, key)]
        return jnp.concatenate(pieces) if pieces else jnp.zeros(0)

    def log_prior(self, position: Float[ArrayLike, " unknown"]) -> Float[Array, ""]:
        """The log prior density of a position."""
        with isolated():
            value = -potential_energy(self.model.sample_setting, (), {}, self.unflatten(position))
        return value - self._left_out(position)

    def __call__(self, position: Float[ArrayLike, " unknown"]) -> Float[Array, ""]:
        with isolated():
            value = -potential_energy(self.model, (), {}, self.unflatten(position)) - self._left_out(position)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def _left_out(self, position: Float[ArrayLike, " unknown"]) -> Any:
        """The priors with their Jacobians, if they are left out; or the Jacobians of flat sites, which are logistic."""
        if self.without_prior:
            sites = _sites_at(self.model, self.constrain(position))
            kept = [site for site in sites.values() if site["infer"].get(LATENT) or site["infer"].get(OF_THE_DATA)]
            latent = [site["fn"].log_prob(site["value"]) for site in kept]
            return replace(self, without_prior=False, flat=()).log_prior(position) - sum(map(jnp.sum, latent))
        logits = [value for name, value in self.unflatten(position).items() if name in self.flat]
        return sum(jnp.sum(jax.nn.log_sigmoid(logit) + jax.nn.log_sigmoid(-logit)) for logit in logits)


def by_site(density: LogDensity, positions: Float[np.ndarray, "*draw unknown"]) -> Values:
    """Many positions in NumPy, as rows of unconstrained values by name."""
    ends = np.cumsum([math.prod(site.shape) for site in density.sites])
    pieces = np.split(positions.reshape(-1, density.size), ends[:-1], axis=1)
    return {site.name: piece for site, piece in zip(density.sites, pieces, strict=True)}


def as_positions(density: LogDensity, unconstrained: Values) -> Float[np.ndarray, "draw unknown"]:
    """The inverse of ``by_site``. It leaves out other sites, and any padding at the end of its own."""
    rows = ((unconstrained[site.name], math.prod(site.shape)) for site in density.sites)
    return np.hstack([own.reshape(len(own), -1)[:, :size] for own, size in rows])


def log_density_of(model: Any) -> LogDensity:
    """Find the unknowns of a callable pytree whose ``sample_setting`` method samples them all."""
    return LogDensity(model, tuple(_sites_of(model)))


@jax.tree_util.register_static
class _Sites(tuple[Site, ...]):
    """A result that is all structure, so that it is traced once for all models of one shape."""


@program()
def _sites_of(model: Any) -> _Sites:
    sites = []
    for site, value in _unknowns(model.sample_setting, jax.random.key(0)):
        infer = site["infer"]
        marks = infer.get(PRECISION_POWER, 0.0), infer.get(REPORTED, True), infer.get(LATENT, False)
        sites.append(Site(site["name"], value.shape, *marks, jnp.shape(site["value"])))
    return _Sites(sites)


def traced(function: Callable[[], Any], key: Array) -> tuple[Any, dict[str, Any]]:
    """What a numpyro function returns when it draws with this key, and its sites."""
    with isolated(), handlers.trace() as sites, handlers.seed(rng_seed=key):
        return function(), sites


def _unknowns(prior: Callable[[], Any], key: Array) -> list[tuple[dict[str, Any], Array]]:
    sampled = [site for site in traced(prior, key)[1].values() if site["type"] == "sample"]
    return [(site, biject_to(site["fn"].support).inv(site["value"])) for site in sampled]


def _sites_at(model: Any, values: Values) -> dict[str, Any]:
    sites = traced(handlers.substitute(model.sample_setting, data=values), jax.random.key(0))[1]
    return {name: site for name, site in sites.items() if site["type"] == "sample"}


@program(quick=True)
def unconstrain_draws(density: LogDensity, values: Values) -> Float[Array, "draw unknown"]:
    """The position of each draw of the unknowns; not finite where a value is outside its prior's range."""

    def one(values: Values) -> Array:
        sites = _sites_at(density.model, values).values()
        return jnp.concatenate([jnp.ravel(biject_to(site["fn"].support).inv(site["value"])) for site in sites])

    return jax.vmap(one)(values)


def setting_at(model: Any, values: Values) -> Any:
    """What a model's ``sample_setting`` gives at these values of its unknowns."""
    with isolated():
        return handlers.substitute(model.sample_setting, data=values)()


def setting_with(model: Any, values: Values) -> Any:
    """``setting_at`` for a user's values, which may also replace any of ``model.rates``."""
    kinds: dict[str, str] = {}

    def record(model: Any) -> None:
        kinds.update({name: site["type"] for name, site in traced(model.sample_setting, jax.random.key(0))[1].items()})

    jax.eval_shape(record, model)
    unknown = sorted(values.keys() - {*kinds, *model.rates}, key=str)
    if unknown:
        raise unknown_name("parameter", unknown[0], dict.fromkeys([*model.rates, *kinds]))
    given = {name: jnp.asarray(value, float) for name, value in values.items()}
    # A rate that is derived from other sites, as a random walk is, follows from those if they are given too.
    derived = [name for name in given if kinds.get(name) == "deterministic"]
    derived = [name for name in derived if any(site.startswith(f"{name}_") for site in given)]
    known = {name: model.rates[name].fixed_at(given[name]) for name in given.keys() & model.rates.keys() - {*derived}}
    model = replace(model, rates=model.rates | known)
    if absent := [site.name for site in log_density_of(model).sites if site.name not in given]:
        raise InputError(f"Give values for {listing(absent)}, which the model leaves unknown.")
    return setting_at(model, given)


@program(quick=True)
def log_prior_terms(model: Any, values: Values) -> Values:
    """For each draw of the values, the log prior density of each unknown at the top of the hierarchy.

    Those are the priors to scale in a test of sensitivity (Kallioinen et al. 2023). Each is on its own scale.
    """

    def one(values: Values) -> Values:
        sampled = _sites_at(model, values)
        top = {name: site for name, site in sampled.items() if not site["infer"].get(LATENT)}
        return {name: jnp.sum(site["fn"].log_prob(site["value"])) for name, site in top.items()}

    return jax.vmap(one)(values)


def with_derived(values: Values, derived: Values) -> Values:
    """Both sets of values. Where a model has its own ``R0``, the one derived from its flows is ``R0_implied``."""
    return values | {f"{name}_implied" if name in values else name: value for name, value in derived.items()}


@program(1)
def constrain_draws(density: LogDensity, derive: Callable[[Any], Values], positions: Array) -> Values:
    """For each position, every site, and what ``derive`` makes of the setting."""

    def one(position: Array) -> Values:
        values = density.constrain(position)
        return with_derived(values, derive(setting_at(density.model, values)))

    return jax.vmap(one)(positions)


@program()
def parameters_at(density: LogDensity, position: Any) -> Any:
    """The model's parameters at a position."""
    return setting_at(density.model, density.constrain(position) if density.sites else {})
