"""``estimate_states``: the UKF's states and predictions at given values of the unknowns."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.special
import xarray as xr

from jaxepi.binding.population import failures
from jaxepi.binding.population.alignment import Data
from jaxepi.binding.population.engines.lookup import bind_for
from jaxepi.binding.population.engines.unscented import Unscented
from jaxepi.binding.population.model import Model
from jaxepi.binding.population.streams import as_reported
from jaxepi.compilation.devices import where_it_pays
from jaxepi.compilation.programs import program
from jaxepi.core.errors import InputError, NumericalError, listing
from jaxepi.inference.filters.smoothing import smooth
from jaxepi.inference.filters.ukf import unscented_filter
from jaxepi.models.density import Values, log_density_of, setting_at
from jaxepi.models.population import predictive
from jaxepi.models.population.compartments import by_compartment
from jaxepi.models.population.joint import JointModel
from jaxepi.results.estimates import Estimate, StateEstimates


def estimate_states(model: Model, data: Data, parameters: Estimate | Mapping[str, Any] | None = None) -> StateEstimates:
    """Filter and smooth with the UKF. ``parameters`` gives any unknowns, by name or as an ``Estimate``.

    The intervals take the parameters as known. ``Fit.states`` allows for their uncertainty too.
    """
    parameters = parameters.parameters if isinstance(parameters, Estimate) else parameters
    with jax.enable_x64(), where_it_pays(len(model.population)):
        bound = bind_for(Unscented(), model, data)
        names = [site.name for site in log_density_of(bound.joint).sites]
        if absent := [name for name in names if name not in (parameters or {})]:
            raise InputError(f"Give values for {listing(absent)}, such as those from optimise.")
        given = {name: np.asarray((parameters or {})[name], float) for name in names}
        setting, run, smoothed, bounded = jax.device_get(_filter_and_smooth(bound.joint, given))
        disease, compartments = bound.joint.disease, model.disease.compartments
        stages = len(disease.compartments)
        means = np.concatenate([setting.epidemic.initial[None], run.beliefs.mean[:, :stages]])
        if not run.feasible.all():
            failures.check_probabilities(bound, setting.epidemic, means[:-1])
    if not setting.valid or not np.isfinite(run.log_likelihood):
        raise NumericalError("The filter cannot run at these values. Check that they are within their priors' range.")

    def labelled(mean: np.ndarray, variance: np.ndarray, days: np.ndarray, **middle: Any) -> xr.Dataset:
        sd = np.sqrt(variance.clip(0))
        reach = scipy.special.ndtri(0.95) * sd
        parts = {"mean": mean.clip(0), "sd": sd, "q5": (mean - reach).clip(0), "q95": (mean + reach).clip(0)}
        return xr.Dataset({name: bound.by_date(part, days, **middle) for name, part in parts.items()})

    def variances(covariance: np.ndarray) -> np.ndarray:
        merged = by_compartment(disease, by_compartment(disease, covariance[:, :stages, :stages], 1), 2)
        return np.einsum("tiig->tig", merged)

    states = partial(labelled, days=np.arange(bound.timeline.days + 1), compartment=compartments)
    rows = zip(bound.data.items(), bound.joint.streams, run.innovations, strict=True)
    return StateEstimates(
        states(by_compartment(disease, means), np.pad(variances(run.beliefs.covariance), ((1, 0), (0, 0), (0, 0)))),
        states(by_compartment(disease, smoothed.mean[:, :stages]), variances(smoothed.covariance)),
        {
            name: labelled(
                as_reported(own, step.mean),
                step.variance * as_reported(own, 1.0) ** 2,
                counts.last_days - bound.timeline.origin,
            )
            for (name, counts), own, step in rows
        },
        float(run.log_likelihood),
        float(bounded),
    )


@program()
def _filter_and_smooth(joint: JointModel, values: Values) -> Any:
    setting = setting_at(joint, values)
    run = unscented_filter(joint, setting, pairs=True)
    return setting, run, smooth(run.beliefs), predictive.bounded_share(joint, setting, run.predicted)
