"""Parameters that are a function of time and of unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxepi.core.errors import InputError
from jaxepi.models.parameters import Limits, Run, TimeCourse, Value, has_groups, violation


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
    """A Gaussian process f as ``sum_j weights_j sqrt(S(w_j)) phi_j(t)`` (Solin and Särkkä 2020).

    S is the kernel's spectral density, and phi_j the sine of frequency w_j that is 0 at ``middle +- half_width`` days.
    The path is ``level * exp(f)``, or if it is ``signed``, ``level + f``. ``smoothness`` is Matérn's nu.
    """

    smoothness: float
    middle: float
    half_width: float
    signed: bool

    def __call__(self, time: Array, level: Array, scale: Array, length_scale: Array, weights: Array) -> Array:
        from numpyro.contrib.hsgp import laplacian, spectral_densities

        domain = {"ell": self.half_width, "m": len(weights)}
        with jax.numpy_rank_promotion("allow"):
            if np.isinf(self.smoothness):
                spectrum = spectral_densities.diag_spectral_density_squared_exponential(
                    1.0, length_scale, dim=1, **domain
                )
            else:
                spectrum = spectral_densities.diag_spectral_density_matern(
                    self.smoothness, 1.0, length_scale, dim=1, **domain
                )
            basis = laplacian.eigenfunctions(jnp.reshape(time - self.middle, 1), **domain)[0]
        # The root of a spectrum that underflows to 0 would have no gradient.
        amplitudes = scale * jnp.sqrt(spectrum + jnp.finfo(spectrum.dtype).tiny ** 0.5)
        process = basis @ jnp.einsum("j,j...->j...", amplitudes, weights)
        return level + process if self.signed else level * jnp.exp(process)
