"""Epidemics run forward from a model's priors, with their labels."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import diffrax
import jax
import numpy as np
import xarray as xr

from jaxepi.binding.population import failures
from jaxepi.binding.population.alignment import MAX_MODEL_DAYS
from jaxepi.binding.population.engines import with_steps
from jaxepi.binding.population.layout import BoundPopulation, lay_out, starts_infected
from jaxepi.binding.population.noise import draw_coupled_counts
from jaxepi.binding.timeline import Timeline
from jaxepi.core import arguments
from jaxepi.core.descriptions import PopulationDescription
from jaxepi.core.errors import InputError, NumericalError
from jaxepi.core.keys import as_key, key_from
from jaxepi.core.observations import Prevalence
from jaxepi.core.rates import Time
from jaxepi.data.counts import Counts
from jaxepi.data.dates import parse_time
from jaxepi.inference.parallel import map_batches
from jaxepi.models.density import Values, traced
from jaxepi.models.population.epidemic import Epidemic, Trajectory
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.ode import solve_adaptive
from jaxepi.models.population.reproduction import basic_reproduction_number, effective_reproduction_number
from jaxepi.models.population.stochastic import simulate_chain_binomial, simulate_jump_sde

ENGINES = ("ode", "chain_binomial", "jump_sde")
SOLVERS = {"adaptive": diffrax.Tsit5, "stiff": diffrax.Kvaerno5}


@dataclass(frozen=True, eq=False)
class Paths:
    """Every array has a leading axis of draws."""

    bound: BoundPopulation
    epidemics: Epidemic
    trajectory: Trajectory
    values: Values
    counts: dict[str, np.ndarray]

    @staticmethod
    def joined(runs: list["Paths"]) -> "Paths":
        """The paths of like models as one."""
        arrays = [(run.epidemics, run.trajectory, run.values, run.counts) for run in runs]
        return Paths(runs[0].bound, *jax.tree.map(lambda *leaves: np.concatenate(leaves), *arrays))

    def reproduction_number(self) -> xr.DataArray:
        """R(t) by draw and date."""
        with jax.enable_x64():
            return self.bound.reproduction_number(_reproduction_numbers(self.epidemics, self.trajectory.states))


def run_paths(
    model: PopulationDescription,
    days: int,
    count: int,
    seed: int,
    start: Time | None = None,
    period: int = 1,
    engine: str | None = None,
    solver: str = "adaptive",
) -> Paths:
    """The arguments are those of ``simulate``."""
    days = arguments.whole_number("days", days, 1, MAX_MODEL_DAYS)
    seed = arguments.checked_seed(seed)
    cells = days * len(model.population) * (len(model.disease.compartments) + len(model.disease.edges))
    arguments.check_storage(count * cells, "Take fewer draws or days.")
    if not starts_infected(model):
        raise InputError("No one is infected at the start. Give the model initial={'infected': 10}, for example.")
    engine = arguments.one_of("engine", engine or ("jump_sde" if model.noise else "ode"), ENGINES)
    if (engine == "jump_sde") != (model.noise is not None):
        raise InputError("The jump SDE, and no other engine, takes a model with noise. Use model.replace(noise=...).")
    first = next(time for time in (start, model.start, 0) if time is not None)
    timeline = Timeline(*parse_time(first, "start"), days)
    with jax.enable_x64():
        bound = lay_out(
            model, timeline, _blank_rows(model, timeline, arguments.whole_number("period", period, 1, days))
        )
        joint = bound.joint if engine == "ode" else with_steps(model, bound.joint)
        if engine == "jump_sde" and model.stepping is None:
            joint = replace(joint, steps_per_day=max(joint.steps_per_day, 4))
        run = partial(_run, joint, engine=engine, solver=arguments.one_of("solver", solver, tuple(SOLVERS)))
        keys = np.stack([key_from(seed, 2, draw) for draw in range(count)])
        values, setting, trajectory, expected = map_batches(run, keys, size=min(count, 50))
        if engine == "chain_binomial" and setting.valid.all() and not trajectory.ok.all():
            epidemic, states = jax.tree.map(
                lambda leaf: leaf[np.argmin(trajectory.ok)], (setting.epidemic, trajectory.states)
            )
            failures.check_probabilities(bound, epidemic, states[:-1])
    if engine == "jump_sde" and setting.valid.all() and not trajectory.ok.all():
        raise failures.too_many_jumps(model, f"in {np.sum(~trajectory.ok)} of {count} draws")
    _check_solved(setting.valid, trajectory.ok, solver if engine == "ode" else None)
    counts = {
        name: draw_coupled_counts(np.random.default_rng(key_from(seed, 6, index)), *expected[index])
        for index, name in enumerate(bound.data)
    }
    return Paths(bound, setting.epidemic, trajectory, values, counts)


def _blank_rows(model: PopulationDescription, timeline: Timeline, period: int) -> dict[str, Counts]:
    days = timeline.origin + np.arange(period - 1, timeline.days, period)
    shape = (len(days), len(model.population))
    return {
        name: Counts(
            days,
            np.full(shape, np.nan),
            np.full(shape, 1 if isinstance(stream, Prevalence) else period),
            timeline.dated,
            model.groups,
            name,
        )
        for name, stream in model.observe.items()
    }


def _check_solved(valid: np.ndarray, solved: np.ndarray, solver: str | None) -> None:
    if not valid.all():
        raise InputError(
            f"In {np.sum(~valid)} of {len(valid)} draws a rate is negative, more people start out infected than exist, "
            "or a flow's branches add up to more than 1. Check the parameters and their priors."
        )
    if not solved.all():
        remedy = "Use solver='stiff', or check" if solver == "adaptive" else "Check"
        raise NumericalError(
            f"The solver failed in {np.sum(~solved)} of {len(solved)} draws. {remedy} that rates are per day and that "
            "functions of time are finite."
        )


@partial(jax.jit, static_argnames=("engine", "solver"))
def _run(joint: JointModel, keys: jax.Array, engine: str, solver: str) -> Any:
    def one(key: jax.Array) -> Any:
        setting, sites = traced(joint.sample_setting, as_key(key))
        path_key = jax.random.fold_in(as_key(key), 2**31)
        if engine == "chain_binomial":
            trajectory = simulate_chain_binomial(path_key, setting.epidemic)
        elif engine == "jump_sde":
            trajectory = simulate_jump_sde(path_key, setting.epidemic, joint.steps_per_day)
        else:
            trajectory = solve_adaptive(setting.epidemic, SOLVERS[solver](), adjoint=diffrax.ForwardMode())
        values = {name: site["value"] for name, site in sites.items()}
        values["R0"] = basic_reproduction_number(setting.epidemic)
        return values, setting, trajectory, joint.expected(setting, trajectory)

    return jax.lax.map(one, keys) if engine == "ode" else jax.vmap(one)(keys)


@jax.jit
def _reproduction_numbers(epidemics: Any, states: jax.Array) -> jax.Array:
    return jax.lax.map(lambda pair: effective_reproduction_number(*pair), (epidemics, states))
