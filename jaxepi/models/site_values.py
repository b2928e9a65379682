"""A model's sites from one vector of numbers, which one program can read as values, as a position or as chance."""

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int
from numpyro import handlers
from numpyro.distributions import biject_to

from jaxepi.models.density import Site, Values, isolated
from jaxepi.models.parameters import LATENT
from jaxepi.models.walks import Increments, WithSpares


class Source(enum.IntEnum):
    """What the numbers are: the sites' own values, unconstrained ones, or standard normals that draw the prior."""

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


def filled(model: Any, sites: Sequence[Site], numbers: Float[Array, " number"], source: Int[Array, ""]) -> Filled:
    """Run a model's ``sample_setting`` on ``packed`` numbers."""
    own = {site.name: (site, numbers[start:]) for site, start in zip(sites, _starts(sites), strict=False)}
    unconstrained = {}

    def value_of(message: dict[str, Any]) -> Array | None:
        if message["type"] != "sample":
            return None
        (site, stretch), prior = own[message["name"]], message["fn"]
        constrain, given = biject_to(prior.support), _leading(stretch, site.value_shape)
        drawn = constrain.inv(_from_normal(prior, given, source == Source.PRIOR))
        unconstrained[site.name] = jnp.where(source == Source.PRIOR, drawn, _leading(stretch, site.shape))
        return jnp.where(source == Source.VALUES, given, constrain(unconstrained[site.name]))

    with isolated(), handlers.trace() as trace, handlers.substitute(substitute_fn=value_of):
        setting = model.sample_setting()
    values = {name: site["value"] for name, site in trace.items() if site["type"] in ("sample", "deterministic")}
    top = (name for name in unconstrained if not trace[name]["infer"].get(LATENT))
    return Filled(
        setting, values, unconstrained, {name: jnp.sum(trace[name]["fn"].log_prob(values[name])) for name in top}
    )


def _from_normal(prior: dist.Distribution, normal: Array, is_wanted: Array) -> Array:
    """A draw of the prior. Transforming the normals takes a kernel or two to compile, and a sampler dozens."""
    drawn = _transformed(prior, normal)
    if drawn is not None:
        return drawn
    bits = jax.lax.bitcast_convert_type(normal.ravel()[0].astype(jnp.float64), jnp.uint32)
    key = jax.random.wrap_key_data(bits, impl="threefry2x32")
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
