"""Parameters that are a function of time and of unknowns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxepi.core.errors import InputError
from jaxepi.models.lapack import on_each_matrix
from jaxepi.models.parameters import LATENT, REPORTED, Known, Limits, Run, TimeCourse, Value, has_groups, violation

_NUGGET = 1e-6
"""Added to the variance at each knot, which keeps their covariance invertible."""


class Path(Value):
    """``function(t, **inputs)``. A draw in which it passes its ``limits`` is impossible."""

    name: str = eqx.field(static=True)
    function: Callable[..., Any] = eqx.field(static=True)
    inputs: dict[str, Value]
    limits: Limits = eqx.field(static=True)

    def course(self, run: Run) -> TimeCourse:
        drawn = {name: value(run.usual) for name, value in sorted(self.inputs.items())}
        of_time = Partial(self.function, **drawn)
        course = TimeCourse(jnp.ones(()), has_groups(jax.eval_shape(of_time, 0.0)), of_time)
        run.violations[self.name] = violation(run.at_noon(course), self.limits)
        return course

    def __call__(self, run: Run) -> Float[Array, "day _"]:
        return run.at_noon(self.course(run))


class DailyPath(Value):
    """A path that holds each day's value at noon, which spares the solver from working it out at every stage.

    Its values on the ``reported_days`` are the site ``name``. It is sound for ``longest`` days, and refuses more.
    """

    name: str = eqx.field(static=True)
    path: Value
    reported_days: tuple[int, ...] = eqx.field(static=True)
    longest: int = eqx.field(static=True)
    refusal: str = eqx.field(static=True)

    def __call__(self, run: Run) -> Float[Array, "day _"]:
        if run.days > self.longest:
            raise InputError(self.refusal)
        daily = self.path(run)
        reported = daily[np.array(self.reported_days)]
        numpyro.deterministic(self.name, reported if has_groups(reported) else reported[:, 0])
        return daily


@dataclass(frozen=True)
class HilbertSpacePath:
    """A Gaussian process f as ``sum_j weights_j phi_j(t)`` (Solin and Särkkä 2020).

    phi_j is the sine of frequency w_j that is 0 at ``middle +- half_width`` days. The path is ``level * exp(f)``, or
    if it is ``signed``, ``level + f``.
    """

    middle: float
    half_width: float
    signed: bool

    def __call__(self, time: Array, level: Array, weights: Float[Array, "basis *group"]) -> Array:
        from numpyro.contrib.hsgp.laplacian import eigenfunctions

        with jax.numpy_rank_promotion("allow"):
            basis = eigenfunctions(jnp.reshape(time - self.middle, 1), self.half_width, len(weights))[0]
        return level + basis @ weights if self.signed else level * jnp.exp(basis @ weights)


class SpectralWeights(Value):
    """``weights_j ~ Normal(0, scale * sqrt(S(w_j)))``, where S is the spectral density of Matérn's kernel.

    Its ``smoothness`` is nu, and infinite for the squared exponential. Counts pin the process down at some knots, and
    leave the rest to the prior. So its values there are the site ``<name>_knots``, and the weights are drawn given
    those by Matheron's rule, from the standard normal ``<name>_weights``. The prior is the same, and has no funnel.
    """

    name: str = eqx.field(static=True)
    scale: Value
    length_scale: Value
    smoothness: float = eqx.field(static=True)
    half_width: float = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    knots: tuple[float, ...] = eqx.field(static=True)

    def __call__(self, run: Run) -> Float[Array, "basis *group"]:
        from numpyro.contrib.hsgp.laplacian import eigenfunctions

        count, groups = self.shape[0], self.shape[1:]
        scale = self.scale.at_start(run)
        amplitudes = self._root_spectrum(self.length_scale.at_start(run))[:, None]
        with jax.numpy_rank_promotion("allow"):
            at_knots = eigenfunctions(np.array(self.knots), self.half_width, count) * amplitudes.T
        root = on_each_matrix(jnp.linalg.cholesky, at_knots @ at_knots.T + _NUGGET * np.eye(len(self.knots)))
        marks = {REPORTED: False, LATENT: True}
        prior = _AtKnots(scale * root, groups)
        pinned = numpyro.sample(f"{self.name}_knots", prior, infer=marks).reshape(len(self.knots), -1)
        free = numpyro.sample(f"{self.name}_weights", dist.Normal().expand(self.shape), infer=marks)
        free = scale * free.reshape(count, -1)
        inverse_root = on_each_matrix(jnp.linalg.inv, root)
        correction = at_knots.T @ (inverse_root.T @ (inverse_root @ (pinned - at_knots @ free)))
        return (amplitudes * (free + correction)).reshape(self.shape)

    def at_centre(self) -> Value:
        return Known(np.zeros(self.shape))

    def _root_spectrum(self, length_scale: Array) -> Float[Array, " basis"]:
        from numpyro.contrib.hsgp import spectral_densities

        domain = {"alpha": 1.0, "length": length_scale, "ell": self.half_width, "m": self.shape[0], "dim": 1}
        with jax.numpy_rank_promotion("allow"):
            if np.isinf(self.smoothness):
                spectrum = spectral_densities.diag_spectral_density_squared_exponential(**domain)
            else:
                spectrum = spectral_densities.diag_spectral_density_matern(self.smoothness, **domain)
        # The root of a spectrum that underflows to 0 would have no gradient.
        return jnp.sqrt(spectrum + jnp.finfo(spectrum.dtype).tiny ** 0.5)


class _AtKnots(dist.Distribution):
    """Normal values by knot and any group, each group's with the covariance ``root @ root.T``."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("root",)
    support = dist.constraints.real

    def __init__(self, root: Float[Array, "knot knot"], groups: tuple[int, ...]) -> None:
        self.root = root
        super().__init__(batch_shape=(len(root), *groups), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        """Of each value, given those at the earlier knots."""
        standard = on_each_matrix(jnp.linalg.inv, self.root) @ jnp.reshape(value, (len(self.root), -1))
        terms = jax.scipy.stats.norm.logpdf(standard) - jnp.log(jnp.diagonal(self.root))[:, None]
        return terms.reshape(self.batch_shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        standard = jax.random.normal(key, (*sample_shape, len(self.root), math.prod(self.batch_shape[1:])))
        return jnp.einsum("ab,...bg->...ag", self.root, standard).reshape(*sample_shape, *self.batch_shape)
