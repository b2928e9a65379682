"""The unobserved course of an epidemic, for a manageable number of draws."""

import numpy as np
import xarray as xr

from jaxepi.inference.parallel import map_batches
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.predictive import Values, latent_course
from jaxepi.workflows.labelling import by_date
from jaxepi.workflows.timeline import Timeline

_MOST_DRAWS = 1000
_LEAST_DRAWS = 20


def reproduction_numbers(joint: JointModel, values: Values, timeline: Timeline) -> xr.DataArray:
    """R(t) by draw and date. With many groups each day is an eigenproblem, so fewer draws are used."""
    course = _course(joint, values, "reproduction_number", 2e7 / (joint.days * np.size(joint.population) ** 2))
    return by_date(course[..., None], timeline.labels(np.arange(joint.days)), None).rename("Rt")


def states(joint: JointModel, values: Values, timeline: Timeline, groups: tuple[str, ...] | None) -> xr.DataArray:
    """People by draw, date, compartment and group."""
    compartments = joint.disease.compartments
    course = _course(joint, values, "states", 5e7 / (joint.days * np.size(joint.population) * len(compartments)))
    return by_date(course, timeline.labels(np.arange(joint.days + 1)), groups, compartment=compartments).rename(
        "people"
    )


def _course(joint: JointModel, values: Values, quantity: str, affordable: float) -> np.ndarray:
    total = len(next(iter(values.values())))
    chosen = np.linspace(0, total - 1, min(total, int(np.clip(affordable, _LEAST_DRAWS, _MOST_DRAWS)))).astype(int)
    thinned = {name: draws[chosen] for name, draws in values.items()}
    return map_batches(lambda batch: latent_course(joint, batch, quantity), thinned, size=_LEAST_DRAWS)
