"""SIR with detected and undetected cases, early in an outbreak (Chen, Lu, Chang and Liu, section III)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.core.errors import InputError


class UndetectedCases(eqx.Module):
    """Two types of case, in daily steps. Fields may be arrays that broadcast, such as grids or posterior draws.

    ``catalogue.undetected()`` is the same disease for the other engines, with these fields as its parameters.

    Attributes:
        detected: The chance that a case is of the first type (w1).
        beta_detected: New cases a day from one detected case.
        gamma_detected: Its daily chance of removal.
        beta_undetected: The same for an undetected case.
        gamma_undetected: Likewise.
    """

    detected: Any
    beta_detected: Any
    gamma_detected: Any
    beta_undetected: Any
    gamma_undetected: Any

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, jax.core.Tracer):
                numbers = np.asarray(value)
                most = np.inf if name.startswith("beta") else 1
                if not np.all((numbers > 0 if name.startswith("gamma") else numbers >= 0) & (numbers <= most)):
                    raise InputError(
                        f"{name} is out of range: rates of transmission are 0 or more, and chances at most 1."
                    )

    @property
    def r0_by_type(self) -> tuple[Array, Array]:
        """The cases that one detected and one undetected case cause."""
        detected = jnp.divide(self.beta_detected, self.gamma_detected)
        return detected, jnp.divide(self.beta_undetected, self.gamma_undetected)

    @property
    def r0(self) -> Array:
        """Equation 25: ``w1 beta1 / gamma1 + w2 beta2 / gamma2``."""
        return self.detected * self.r0_by_type[0] + (1 - self.detected) * self.r0_by_type[1]

    @property
    def spectral_radius(self) -> Array:
        """Equation 30: the daily growth factor. It is above 1 exactly when R0 is."""
        (a, b), (c, d) = self._matrix(1.0)
        return (a + d + jnp.sqrt((a - d) ** 2 + 4 * b * c)) / 2

    @property
    def herd_immunity(self) -> Array:
        """Corollary 2: the share that must be immune, ``1 - 1 / R0`` or 0."""
        return 1 - 1 / jnp.maximum(self.r0, 1)

    def reproduction_number(self, immune: ArrayLike = 0.0, distancing: ArrayLike = 1.0) -> Array:
        """Equation 73: ``(1 - immune) * distancing * R0``. There is no outbreak below 1.

        ``distancing`` is the factor from ``Degrees.reduction``.
        """
        return self.r0 * distancing * _susceptible(immune)

    def trajectory(self, initial: Any, days: int, immune: ArrayLike = 0.0) -> Float[Array, "day 3 *batch"]:
        """Equations 33 to 35: the detected, undetected and removed on days 0 to ``days``, from those on day 0."""
        (a, b), (c, d) = self._matrix(_susceptible(immune))

        def one_day(state: Array, _: None) -> tuple[Array, Array]:
            one, two, removed = state
            removed += self.gamma_detected * one + self.gamma_undetected * two
            return jnp.stack([a * one + b * two, c * one + d * two, removed]), state

        return jax.lax.scan(one_day, jnp.stack([people + 0.0 * (a + d) for people in initial]), length=days + 1)[1]

    def _matrix(self, susceptible: Any) -> Any:
        one = self.beta_detected * susceptible
        two = self.beta_undetected * susceptible
        share = self.detected
        to_detected = (1 + one * share - self.gamma_detected, two * share)
        to_undetected = (one * (1 - share), 1 + two * (1 - share) - self.gamma_undetected)
        return to_detected, to_undetected


def _susceptible(immune: ArrayLike) -> Array:
    if not isinstance(immune, jax.core.Tracer) and not np.all((np.asarray(immune) >= 0) & (np.asarray(immune) <= 1)):
        raise InputError(f"immune is a share from 0 to 1, not {immune!r}.")
    return 1 - jnp.asarray(immune)
