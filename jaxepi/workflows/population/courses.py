"""The unobserved course of an epidemic, for a manageable number of draws."""

from typing import TYPE_CHECKING

import jax
import numpy as np
import xarray as xr

from jaxepi.models.density import Values
from jaxepi.models.population.joint import JointModel
from jaxepi.workflows.labelling import by_date

if TYPE_CHECKING:
    from jaxepi.workflows.population.fit_result import Fit

_MOST_DRAWS = 1000
_LEAST_DRAWS = 20


def reproduction_numbers(fit: "Fit", joint: JointModel, values: Values) -> xr.DataArray:
    """R(t) by draw and date. With many groups each day is an eigenproblem, so fewer draws are used."""
    course = _course(fit, joint, values, "reproduction_number", np.size(joint.population) ** 2 / 2e7)
    return by_date(course[..., None], fit._bound.timeline.labels(np.arange(joint.days)), None).rename(
        "reproduction_number"
    )


def states(fit: "Fit", filtered: bool) -> xr.DataArray:
    """People by draw, date, compartment and group."""
    joint, compartments = fit._bound.joint, fit.model.disease.compartments
    quantity = "filtered" if filtered and fit._engine.filters else "states"
    course = _course(fit, joint, fit._latent, quantity, np.size(joint.population) * len(compartments) / 5e7)
    dates = fit._bound.timeline.labels(np.arange(joint.days + 1))
    return by_date(course, dates, fit.model.groups, compartment=compartments).rename("people")


def _course(fit: "Fit", joint: JointModel, values: Values, quantity: str, cost_of_a_day: float) -> np.ndarray:
    total = len(next(iter(values.values())))
    cost = joint.days * max(cost_of_a_day, fit._engine.filters * np.size(joint.population) / 3e5)
    chosen = np.linspace(0, total - 1, min(total, int(np.clip(1 / cost, _LEAST_DRAWS, _MOST_DRAWS)))).astype(int)
    with jax.enable_x64():
        return fit._engine.course(
            fit._bound.joint, joint, {name: draws[chosen] for name, draws in values.items()}, quantity
        )
