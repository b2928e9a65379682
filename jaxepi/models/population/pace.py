"""How fast a model typically runs, which says how many steps a day to start with."""

import jax
import numpy as np
import numpyro.distributions as dist

from jaxepi.core.errors import InputError
from jaxepi.core.flows import Infection
from jaxepi.models.flows import peak_hazard
from jaxepi.models.parameters import Coupled, Known, Stacked, Stepped, Unknown, Value, Walk
from jaxepi.models.population.joint import JointModel


def fastest_rate(model: JointModel) -> float:
    """The largest rate per day of any flow, at the centre of its prior."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((model.rates, model.mixing))):
        raise InputError("Steps cannot be chosen from rates that JAX traces. Give the model stepping=Stepping(steps).")
    rates = {name: float(np.max(typical(value))) for name, value in model.rates.items()}
    contacts = 1.0 if model.mixing is None else float(np.max(np.sum(np.atleast_2d(typical(model.mixing)), axis=1)))
    flows = model.disease.flows
    return max(peak_hazard(flow, rates) * (contacts if isinstance(flow, Infection) else 1.0) for flow in flows)


def typical(value: Value | None) -> np.ndarray:
    """A value at the centre of its prior, and at its highest if it steps."""
    if isinstance(value, Known):
        return np.asarray(value.value)
    if isinstance(value, Coupled):
        return np.eye(np.shape(value.between)[0]) + typical(value.strength) * np.asarray(value.between)
    if isinstance(value, Unknown):
        return _centre(value.prior)
    if isinstance(value, Stacked | Stepped):
        return np.array(
            [np.max(typical(part)) for part in (value.members if isinstance(value, Stacked) else value.levels)]
        )
    inner = value.initial if isinstance(value, Walk) else getattr(value, "base", None)
    return np.ones(()) if inner is None else typical(inner)


def _centre(prior: dist.Distribution) -> np.ndarray:
    core = prior.base_dist if isinstance(prior, dist.ExpandedDistribution) else prior
    if isinstance(core, dist.LogNormal):
        return np.broadcast_to(np.exp(np.asarray(core.loc)), prior.shape())
    try:
        with jax.ensure_compile_time_eval():
            return np.nan_to_num(np.asarray(_mean(prior)), nan=1.0, posinf=1.0)
    except NotImplementedError:
        return np.ones(prior.shape())


@jax.jit
def _mean(prior: dist.Distribution) -> jax.Array:
    return prior.mean
