"""Point estimates, and the UKF's states and predictions at given values of the unknowns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.special
import xarray as xr

from jaxepi.core.errors import InputError, NumericalError, listing
from jaxepi.inference.fish_school import fish_school_search
from jaxepi.inference.parallel import as_key, key_from
from jaxepi.inference.smoothing import smooth
from jaxepi.inference.ukf import unscented_filter
from jaxepi.models.population import predictive
from jaxepi.models.population.density import LogDensity, log_density_of
from jaxepi.models.population.joint import JointModel
from jaxepi.workflows import arguments, failures
from jaxepi.workflows.alignment import Data
from jaxepi.workflows.binding import bind
from jaxepi.workflows.engines import Engine
from jaxepi.workflows.filter_sampling import smooth_mode
from jaxepi.workflows.fitting import check_unknowns, prior_positions_of
from jaxepi.workflows.labelling import by_date
from jaxepi.workflows.model import Model


@dataclass(frozen=True)
class Estimate:
    """The best values found, by name, and the log likelihood there."""

    values: dict[str, np.ndarray]
    log_likelihood: float


@dataclass(frozen=True, eq=False)
class StateEstimates:
    """The UKF's beliefs. Each dataset has ``mean``, ``sd``, and the 90% interval ``q5`` to ``q95``.

    Attributes:
        filtered: People at the start of each date, given the counts before it.
        smoothed: The same given all counts.
        predictions: For each stream, every count as predicted from the earlier ones.
        log_likelihood: Of all counts.
        bounded: The share of days on which derived testing rates had to be held within [0, 1].
    """

    filtered: xr.Dataset
    smoothed: xr.Dataset
    predictions: dict[str, xr.Dataset]
    log_likelihood: float
    bounded: float


def optimise(model: Model, data: Data, *, engine: str = "ode", method: str = "gradient", seed: int = 0) -> Estimate:
    """Find the posterior's mode on the unconstrained scale; under wide priors, the maximum likelihood.

    Args:
        model: The model, with priors for what is unknown.
        data: As for ``fit``.
        engine: ``"ode"`` or ``"ukf"``.
        method: ``"gradient"`` climbs from four starts. ``"fish_school"`` is the search of Tan et al., within
            the priors' central 99%; it suits a handful of unknowns and no random walk.
        seed: The same seed gives the same result.
    """
    chosen = Engine(arguments.one_of("engine", engine, ("ode", "ukf")))
    seed = arguments.checked_seed(seed)
    arguments.one_of("method", method, ("gradient", "fish_school"))
    with jax.enable_x64():
        bound = chosen.prepare(model, bind(model, data))
        joint = bound.joint if chosen.filters else bound.on_grid(8)
        density = check_unknowns(log_density_of(chosen.smooth_model(joint)))
        starts = prior_positions_of(density, seed)
        if method == "gradient":
            whitening = smooth_mode(model, bound, density, starts).whitening
            position = _position(whitening)
        else:
            position = _search(key_from(seed, 1), density, *np.quantile(starts, [0.005, 0.995], axis=0))
        values, log_likelihood = jax.device_get(_describe(density, position))
    if not np.isfinite(log_likelihood):
        raise NumericalError("The search found no values at which the counts are possible. Check the priors.")
    return Estimate(values, float(log_likelihood))


def estimate_states(model: Model, data: Data, values: Mapping[str, Any] | None = None) -> StateEstimates:
    """Filter and smooth with the UKF. ``values`` gives any unknowns, as ``Estimate.values`` does.

    The intervals take the parameters as known. ``Fit.states`` allows for their uncertainty too.
    """
    with jax.enable_x64():
        bound = Engine("ukf").prepare(model, bind(model, data))
        names = [site.name for site in log_density_of(bound.joint).sites]
        if absent := [name for name in names if name not in (values or {})]:
            raise InputError(f"Give values for {listing(absent)}, such as those from optimise.")
        given = {name: np.asarray((values or {})[name], float) for name in names}
        setting, run, smoothed, bounded = jax.device_get(_filter_and_smooth(bound.joint, given))
        compartments = model.disease.compartments
        means = np.concatenate([setting.epidemic.initial[None], run.beliefs.mean[:, : len(compartments)]])
        if not run.feasible.all():
            failures.check_probabilities(model, bound, setting.epidemic, means[:-1])
    if not setting.valid or not np.isfinite(run.log_likelihood):
        raise NumericalError("The filter cannot run at these values. Check that they are within their priors' range.")

    def labelled(mean: np.ndarray, variance: np.ndarray, days: np.ndarray, **middle: Any) -> xr.Dataset:
        sd, dates = np.sqrt(variance.clip(0)), bound.timeline.labels(days)
        reach = scipy.special.ndtri(0.95) * sd
        parts = {"mean": mean.clip(0), "sd": sd, "q5": (mean - reach).clip(0), "q95": (mean + reach).clip(0)}
        return xr.Dataset(
            {
                name: by_date(part[None], dates, model.groups, **middle).isel(draw=0, drop=True)
                for name, part in parts.items()
            }
        )

    def variances(covariance: np.ndarray) -> np.ndarray:
        return np.einsum("tiig->tig", covariance)[:, : len(compartments)]

    states = partial(labelled, days=np.arange(bound.timeline.days + 1), compartment=compartments)
    rows = zip(bound.data.items(), run.innovations, strict=True)
    return StateEstimates(
        states(means, np.pad(variances(run.beliefs.covariance), ((1, 0), (0, 0), (0, 0)))),
        states(smoothed.mean[:, : len(compartments)], variances(smoothed.covariance)),
        {
            name: labelled(step.mean, step.variance, counts.days - bound.timeline.origin)
            for (name, counts), step in rows
        },
        float(run.log_likelihood),
        float(bounded),
    )


@jax.jit
def _position(whitening: Any) -> jax.Array:
    return whitening.position(0 * whitening.centre)[0]


@jax.jit
def _search(key: jax.Array, density: LogDensity, low: jax.Array, high: jax.Array) -> jax.Array:
    return fish_school_search(as_key(key), density, low, high)[0]


@jax.jit
def _describe(density: LogDensity, position: jax.Array) -> Any:
    return density.constrain(position), density(position) - density.log_prior(position)


@jax.jit
def _filter_and_smooth(joint: JointModel, values: predictive.Values) -> Any:
    setting = predictive.setting_at(joint, values)
    run = unscented_filter(joint, setting, pairs=True)
    return setting, run, smooth(run.beliefs), predictive.bounded_share(joint, setting, run.predicted)
