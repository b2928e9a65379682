"""Whether a path moves on its own scale, and so may have any sign, or on that of its logarithm."""

from typing import Any

from numpyro.distributions import Distribution

from jaxepi.binding.numbers import lowest
from jaxepi.binding.parameters.base import ParameterForm, Slot
from jaxepi.core.errors import InputError
from jaxepi.core.parts import parts_of


def is_signed(asked: bool | None, level: Any, slot: Slot | None = None) -> bool:
    """As ``asked``; or by default, if its ``level`` has no logarithm and the slot allows any sign."""
    allowed = slot is None or slot.least < 0
    if asked and slot is not None and not allowed:
        raise InputError(
            f"{slot.name} cannot be negative, so it cannot be signed. Give the signed path a name of its own, and read "
            "that in a formula, such as 'rate * exp(effect)'."
        )
    return allowed and _has_no_logarithm(level) if asked is None else asked


def _has_no_logarithm(level: Any) -> bool:
    if isinstance(level, ParameterForm):
        # A constant form is known by its first field, such as the prior of each group.
        return _has_no_logarithm(next(iter(level.inner().values()), None))
    has_prior = any(isinstance(part, Distribution) for part in parts_of(level))
    return lowest(level) < 0 or (lowest(level) == 0 and not has_prior)
