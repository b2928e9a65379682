"""A model's sites from one vector of numbers, which one program can read as values, as a position or as chance."""

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.special
from jaxtyping import Array, Float, Int
from numpyro import handlers
from numpyro.distributions import biject_to

from jaxepi.compilation.programs import program
from jaxepi.core.keys import Purpose, key_from
from jaxepi.models.density import PRIOR_DRAWS, LogDensity, Site, Values, as_positions, isolated, parameters_at
from jaxepi.models.parameters import LATENT, Unknown, values_in
from jaxepi.models.walks import Increments, WithSpares

_EDGE = 1e-7
"""A draw stays this far below 1, and its fourth power above 0, so that it has a position in float32 too."""


class Source(enum.IntEnum):
    """What the numbers are: the sites' own values, unconstrained ones, or those of ``prior_numbers``."""

    VALUES = 0
    POSITION = 1
    PRIOR = 2


class Filled(NamedTuple):
    """One draw of a model.

    Attributes:
        values: Of every site, derived ones included.
        unconstrained: Of the sampled sites, unless the numbers were their values.
        log_prior: Of each unknown at the top of the hierarchy, on its own scale. Those are the priors to scale in a
            test of sensitivity (Kallioinen et al. 2023).
    """

    setting: Any
    values: Values
    unconstrained: Values
    log_prior: Values


def packed(sites: Sequence[Site], by_name: Values, draws: int) -> Float[np.ndarray, "draw number"]:
    """Each site's numbers in its own stretch. Time comes first in a site, so what is short or absent ends in zeros."""
    numbers = np.zeros((draws, sum(map(_room, sites))))
    for site, start in zip(sites, _starts(sites), strict=False):
        own = np.reshape(by_name.get(site.name, np.zeros((draws, 0))), (draws, -1))[:, : _room(site)]
        numbers[:, start : start + own.shape[1]] = own
    return numbers


def prior_numbers(density: LogDensity, seed: int) -> Values:
    """By site, what draws the prior: standard normals, or the values themselves where NumPy can draw those.

    They are a Latin hypercube, so their medians are all but exact.
    """
    random = np.random.default_rng(key_from(seed, Purpose.PRIOR))
    known = _drawn_by_numpy(density.model)

    def numbers(site: Site) -> np.ndarray:
        strata = np.multiply.outer(np.arange(PRIOR_DRAWS), np.ones(site.value_shape))
        levels = (random.permuted(strata, axis=0) + random.random(strata.shape)) / PRIOR_DRAWS
        prior = known.get(site.name)
        if prior is None:
            return scipy.special.ndtri(levels)
        if type(prior) is dist.Gamma:
            return np.maximum(
                scipy.special.gammaincinv(np.asarray(prior.concentration), levels) / np.asarray(prior.rate), _EDGE**4
            )
        shapes = map(np.asarray, (prior.concentration1, prior.concentration0))
        return scipy.special.betaincinv(*shapes, levels).clip(_EDGE**4, 1 - _EDGE)

    return {site.name: numbers(site) for site in density.sites}


def prior_positions_of(density: LogDensity, seed: int) -> Float[np.ndarray, "draw unknown"]:
    """Positions drawn from the prior."""
    numbers = packed(density.sites, prior_numbers(density, seed), PRIOR_DRAWS)
    return as_positions(density, jax.device_get(_unconstrained_prior(density, numbers)))


def typical_parameters(prior: LogDensity) -> Any:
    """The model's setting near the priors' medians, in NumPy."""
    position = np.median(prior_positions_of(prior, 0), axis=0) if prior.size else np.zeros(0)
    return jax.device_get(parameters_at(prior, position))


def filled(model: Any, sites: Sequence[Site], numbers: Float[Array, " number"], source: Int[Array, ""]) -> Filled:
    """Run a model's ``sample_setting`` on ``packed`` numbers."""
    own = {site.name: (site, numbers[start:]) for site, start in zip(sites, _starts(sites), strict=False)}
    unconstrained, already_drawn = {}, _drawn_by_numpy(model)

    def value_of(message: dict[str, Any]) -> Array | None:
        if message["type"] != "sample":
            return None
        (site, stretch), prior = own[message["name"]], message["fn"]
        constrain = biject_to(prior.support)
        given = _leading(stretch, site.value_shape)
        drawn = constrain.inv(
            given if site.name in already_drawn else _from_normal(prior, given, source == Source.PRIOR)
        )
        unconstrained[site.name] = jnp.where(source == Source.PRIOR, drawn, _leading(stretch, site.shape))
        return jnp.where(source == Source.VALUES, given, constrain(unconstrained[site.name]))

    with isolated(), handlers.trace() as trace, handlers.substitute(substitute_fn=value_of):
        setting = model.sample_setting()
    values = {name: site["value"] for name, site in trace.items() if site["type"] in ("sample", "deterministic")}
    top = (name for name in unconstrained if not trace[name]["infer"].get(LATENT))
    return Filled(
        setting, values, unconstrained, {name: jnp.sum(trace[name]["fn"].log_prob(values[name])) for name in top}
    )


@program(quick=True)
def _unconstrained_prior(density: LogDensity, numbers: Float[Array, "draw number"]) -> Values:
    return jax.vmap(lambda own: filled(density.model, density.sites, own, jnp.array(Source.PRIOR)).unconstrained)(
        numbers
    )


def _drawn_by_numpy(model: Any) -> dict[str, Any]:
    """The unknowns with gamma and beta priors, whose samplers take longest to compile."""
    priors = {unknown.name: unknown.prior for unknown in values_in(model, Unknown)}
    cores = {name: x.base_dist if type(x) is dist.ExpandedDistribution else x for name, x in priors.items()}
    return {name: core for name, core in cores.items() if type(core) in (dist.Gamma, dist.Beta)}


def _from_normal(prior: dist.Distribution, normal: Array, is_wanted: Array) -> Array:
    """A draw of the prior. Transforming the normals takes a kernel or two to compile, and a sampler dozens."""
    drawn = _transformed(prior, normal)
    if drawn is not None:
        return drawn
    key = jax.random.key(jax.lax.bitcast_convert_type(normal.ravel()[0].astype(jnp.float32), jnp.uint32))
    return jax.lax.cond(is_wanted, lambda: prior.sample(key).astype(normal.dtype), lambda: normal)


@jax.numpy_rank_promotion("allow")
def _transformed(prior: Any, normal: Array) -> Array | None:
    if type(prior) is WithSpares:
        return _transformed(prior.steps, normal)
    if type(prior) is Increments:
        return prior.from_normal(normal)
    if type(prior) is dist.Normal:
        return prior.loc + prior.scale * normal
    if type(prior) is dist.HalfNormal:
        return prior.scale * jnp.abs(normal)
    if type(prior) in (dist.Uniform, dist.Exponential):
        return prior.icdf(jax.scipy.special.ndtr(normal))
    if type(prior) is dist.LogNormal:
        return jnp.exp(prior.loc + prior.scale * normal)
    if type(prior) in (dist.ExpandedDistribution, dist.Independent):
        return _transformed(prior.base_dist, normal)
    return None


def _room(site: Site) -> int:
    return max(math.prod(site.shape), math.prod(site.value_shape))


def _starts(sites: Sequence[Site]) -> np.ndarray:
    return np.cumsum([0, *map(_room, sites)])


def _leading(numbers: Array, shape: tuple[int, ...]) -> Array:
    return numbers[: math.prod(shape)].reshape(shape)
