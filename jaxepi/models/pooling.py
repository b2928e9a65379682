"""Partial pooling, of groups and of people."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxepi.models.parameters import LATENT, REPORTED, Paddable, Run, Value


class Link(NamedTuple):
    """``shifted(x, d)`` is ``inverse(link(x) + d)``, in a form that holds at the limits of x too."""

    link: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    shifted: Callable[[Array, Array], Array]


def _with_odds_scaled(chance: Array, log_factor: Array) -> Array:
    scaled = chance * jnp.exp(log_factor)
    return scaled / (scaled + 1 - chance)


_LINKS = {
    "log": Link(jnp.log, jnp.exp, lambda value, log_factor: value * jnp.exp(log_factor)),
    "logit": Link(jax.scipy.special.logit, jax.nn.sigmoid, _with_odds_scaled),
    "identity": Link(jnp.asarray, jnp.asarray, jnp.add),
}


class PartlyPooled(Paddable):
    """``link(value) ~ Normal(link(centre), spread)`` for each of some ``members``.

    Groups have much data, so their linked values are the site ``<name>_linked``, and the whitening centres each as its
    data warrant. People have little, so ``as_offsets`` their distances from the centre are the site ``<name>_offsets``.
    """

    name: str = eqx.field(static=True)
    centre: Value
    spread: Value
    members: int = eqx.field(static=True)
    link: str = eqx.field(static=True)
    as_offsets: bool = eqx.field(static=True, default=False)

    def __call__(self, run: Run) -> Float[Array, "*day member"]:
        link, inverse, shifted = _LINKS[self.link]
        if self.as_offsets:
            offsets = self._sample("offsets", 0.0, run)
            return numpyro.deterministic(self.name, shifted(self.centre(run), offsets))
        centre = link(self.centre.at_start(run))
        linked = self._sample("linked", centre, run)
        value = numpyro.deterministic(self.name, inverse(linked))
        # A scenario on what the centre reads moves every group with it.
        return value if run.usual is run else inverse(linked[None] + jnp.atleast_2d(link(self.centre(run))) - centre)

    def at_centre(self) -> Value:
        return self.centre.at_centre()

    def typical(self) -> np.ndarray:
        return self.centre.typical()

    def _sample(self, suffix: str, mean: Array | float, run: Run) -> Float[Array, " member"]:
        prior = dist.Normal(mean, self.spread.at_start(run), validate_args=False).expand((self.members,))
        return numpyro.sample(f"{self.name}_{suffix}", prior, infer={REPORTED: False, LATENT: True})
