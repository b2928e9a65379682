"""A parameter as a line among a report's assumptions."""

from typing import Any

import jax
from numpyro.distributions import Distribution

from jaxepi.binding.parameters.functions import forms_in
from jaxepi.core.words import describe


def parameter_line(subject: str, parameter: Any, first_day: int) -> str:
    """What it is, and what its forms assume in a run that starts on this day."""
    verb = "is"
    if isinstance(parameter, Distribution):
        verb = "is inferred, with prior"
    elif isinstance(parameter, float | int | jax.Array):
        verb = "is fixed at"
    assumed = dict.fromkeys(sentence for form in forms_in(parameter) for sentence in form.assumptions(first_day))
    return " ".join([f"{subject} {verb} {describe(parameter)}.", *assumed])
