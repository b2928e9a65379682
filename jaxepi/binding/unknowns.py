"""A model's unknowns before any data: how many there may be."""

import numpy as np

from jaxepi.core.errors import InputError
from jaxepi.models.density import LogDensity

MAX_UNKNOWNS, MAX_IN_GROUPS = 5_000, 20_000


def check_unknowns(density: LogDensity) -> LogDensity:
    """The density, if it has a workable number of unknowns."""
    if not density.size:
        raise InputError("The model has nothing to infer. Give a parameter a prior, or use simulate.")
    most = MAX_UNKNOWNS + min(int(np.sum(density.group_of >= 0)), MAX_IN_GROUPS - MAX_UNKNOWNS)
    if density.size > most:
        raise InputError(
            f"The model has {density.size:,} unknowns, over the limit of {most:,}. Fit a shorter period or "
            "fewer groups, or let random walks step less often."
        )
    return density
