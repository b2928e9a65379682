"""ArviZ's groups from draws of a model's unknowns."""

from dataclasses import replace

import jax
import numpy as np
import xarray as xr

from jaxepi.inference.parallel import key_from
from jaxepi.models.population.density import LogDensity
from jaxepi.models.population.predictive import Prediction, Values
from jaxepi.workflows.binding import Bound
from jaxepi.workflows.engines import Engine
from jaxepi.workflows.labelling import draws_dataset, reports_dataset
from jaxepi.workflows.noise import draw_counts


def sampled_values(values: Values, density: LogDensity) -> Values:
    """The sites that were sampled, not derived."""
    return {site.name: values[site.name] for site in density.sites}


def parameter_group(values: Values, chains: int, density: LogDensity, bound: Bound) -> xr.Dataset:
    """The parameters that users see."""
    hidden = {site.name for site in density.sites if not site.reported}
    names = [name for name in ("R0", *bound.dims) if name in values and name not in hidden]
    return draws_dataset({name: values[name] for name in names if np.isfinite(values[name]).all()}, chains, bound)


def prior_groups(bound: Bound, engine: Engine, density: LogDensity, values: Values, seed: int) -> dict[str, xr.Dataset]:
    """The prior, without the draws that the model rules out, such as more infected than people."""
    prediction = engine.project(bound.joint, engine.with_keys(sampled_values(values, density), seed), 0)
    values, prediction = jax.tree.map(lambda leaf: leaf[prediction.ok], (values, prediction))
    if not len(prediction.ok):
        return {}
    return {
        "prior": parameter_group(values, 1, density, bound),
        "prior_predictive": _predictive_counts(bound, prediction, 1, key_from(seed, 4)),
    }


def data_groups(bound: Bound, prediction: Prediction, stats: dict[str, np.ndarray], seed: int) -> dict[str, xr.Dataset]:
    """The sampler's statistics, the counts, and what the posterior makes of them."""
    chains = len(stats["lp"])
    log_likelihood = {name: stream.log_likelihood for name, stream in zip(bound.data, prediction.streams, strict=True)}
    return {
        "sample_stats": draws_dataset(
            {name: x.reshape(-1) for name, x in stats.items()}, chains, replace(bound, dims={})
        ),
        "log_likelihood": reports_dataset(log_likelihood, chains, bound),
        "posterior_predictive": _predictive_counts(bound, prediction, chains, key_from(seed, 3)),
        "observed_data": reports_dataset({name: c.values for name, c in bound.data.items()}, None, bound).astype(
            np.int64
        ),
    }


def _predictive_counts(bound: Bound, prediction: Prediction, chains: int, key: np.ndarray) -> xr.Dataset:
    random = np.random.default_rng(key)
    streams = zip(bound.data, prediction.streams, strict=True)
    return reports_dataset(
        {name: draw_counts(random, s.expected, s.overdispersion) for name, s in streams}, chains, bound
    )
