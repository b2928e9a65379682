"""How fast a model typically runs, which says how many steps a day to start with."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxepi.compilation.programs import program
from jaxepi.core.errors import InputError
from jaxepi.core.flows import Birth, Flow, Infection, Transfer
from jaxepi.models.computed import PartlyPooled, has_formulas
from jaxepi.models.density import isolated
from jaxepi.models.flows import peak_hazard
from jaxepi.models.parameters import Coupled, Daily, Known, Run, Stacked, Stepped, Unknown, Value
from jaxepi.models.population.joint import JointModel
from jaxepi.models.walks import Walk


def fastest_rate(model: JointModel) -> float:
    """The largest rate per day of any flow, at the centre of its prior."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((model.rates, model.mixing))):
        raise InputError("Steps cannot be chosen from rates that JAX traces. Give the model stepping=Stepping(steps).")
    if has_formulas(model.rates):
        with jax.ensure_compile_time_eval():
            rates, mixing = jax.device_get(_highest(replace(model, streams=(), **_at_centres(model))))
    else:
        rates = {name: float(np.max(typical(value))) for name, value in model.rates.items()}
        weighted = [rates[name] * np.asarray(matrix) for name, matrix in model.layers.items()]
        mixing = sum(weighted) if weighted else model.mixing and typical(model.mixing)
    contacts = 1.0 if mixing is None else float(np.max(np.sum(np.atleast_2d(mixing), axis=1)))

    def peak_rate(flow: Flow) -> float:
        if isinstance(flow, Birth | Transfer):
            return 0.0
        return peak_hazard(flow, rates) * (contacts if isinstance(flow, Infection) else 1.0)

    return float(np.nan_to_num(max(map(peak_rate, model.disease.flows)), posinf=1.0))


def typical_rates(model: JointModel) -> dict[str, np.ndarray]:
    """Each named value at the centre of the priors, and at its highest over days and groups."""
    with jax.ensure_compile_time_eval():
        return jax.device_get(_highest(replace(model, streams=(), **_at_centres(model))))[0]


def _at_centres(model: JointModel) -> dict[str, Any]:
    def settled(part: Any) -> Any:
        if isinstance(part, Walk | PartlyPooled):
            return centred(part.initial if isinstance(part, Walk) else part.centre)
        return Known(_centre(part.prior)) if isinstance(part, Unknown) else part

    def centred(tree: Any) -> Any:
        return jax.tree.map(settled, tree, is_leaf=lambda part: isinstance(part, Walk | PartlyPooled | Unknown))

    return {"rates": centred(model.rates), "mixing": centred(model.mixing), "shocks": None}


@program()
def _highest(model: JointModel) -> tuple[dict[str, jax.Array], Any]:
    with isolated():
        epidemic = model.sample_epidemic(Run(model.days, model.rates, model.population))
    daily = jax.vmap(epidemic.rates_at)(jnp.arange(model.days) + 0.5, epidemic.daily_rates)
    rates = {name: jnp.nanmax(values) for name, values in daily.items()}
    return rates, epidemic.mixing_at(rates)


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
    if isinstance(value, Daily | PartlyPooled):
        return np.asarray(np.max(value.values)) if isinstance(value, Daily) else typical(value.centre)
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


@program()
def _mean(prior: dist.Distribution) -> jax.Array:
    return prior.mean
