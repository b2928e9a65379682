"""``simulate``: run a model forward, drawing whatever is unknown from its prior."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import diffrax
import jax
import numpy as np
import xarray as xr
from numpyro import handlers

from jaxepi.core.errors import InputError, NumericalError
from jaxepi.core.observations import Prevalence
from jaxepi.core.rates import Time
from jaxepi.data.counts import Counts
from jaxepi.data.dates import parse_time
from jaxepi.inference.keys import as_key, key_from
from jaxepi.inference.parallel import map_batches
from jaxepi.models.density import HANDLERS
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.ode import solve_adaptive
from jaxepi.models.population.reproduction import basic_reproduction_number, effective_reproduction_number
from jaxepi.models.population.stochastic import simulate_chain_binomial, simulate_jump_sde
from jaxepi.workflows import arguments
from jaxepi.workflows.labelling import by_date, draws_dataset
from jaxepi.workflows.population import failures
from jaxepi.workflows.population.alignment import MAX_MODEL_DAYS
from jaxepi.workflows.population.binding import Bound, lay_out, starts_infected
from jaxepi.workflows.population.caveats import r0_label
from jaxepi.workflows.population.engines import with_steps
from jaxepi.workflows.population.model import Model
from jaxepi.workflows.population.noise import draw_coupled_counts
from jaxepi.workflows.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ENGINES = ("ode", "chain_binomial", "jump_sde")
SOLVERS = {"adaptive": diffrax.Tsit5, "stiff": diffrax.Kvaerno5}


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated epidemics. ``simulate`` makes these.

    Arrays have a ``draw`` dimension if ``draws`` was given, and ``group`` for groups.

    Attributes:
        model: The model that was run.
        states: People in each compartment at the start of each date, and of the day after the last.
        flows: People who moved along each flow during each date.
        parameters: ``R0``, and the values drawn from the priors.
        counts: For each stream, the reported counts.
    """

    model: Model
    states: xr.DataArray
    flows: xr.DataArray
    parameters: xr.Dataset
    counts: dict[str, xr.DataArray]
    _bound: Bound = field(repr=False)
    _epidemics: Any = field(repr=False)

    def reproduction_number(self) -> xr.DataArray:
        """R(t) at the start of each date."""
        states = self.states.values.reshape(-1, *self.states.shape[-3 if self.model.groups else -2 :])
        with jax.enable_x64():
            course = _reproduction_numbers(self._epidemics, states if self.model.groups else states[..., None])
        labelled = by_date(np.asarray(course)[..., None], self.flows["date"].values, None).rename("reproduction_number")
        return labelled if "draw" in self.states.dims else labelled.isel(draw=0, drop=True)

    def to_counts(self, draw: int = 0) -> dict[str, Counts]:
        """One draw's ``Counts`` by the name of each stream, as ``fit`` takes them."""
        chosen = {name: array.isel(draw=draw, missing_dims="ignore").values for name, array in self.counts.items()}
        return {
            name: replace(rows, values=chosen[name].reshape(rows.values.shape) * 1.0)
            for name, rows in self._bound.data.items()
        }

    def plot(self) -> "Figure":
        """Each compartment over time."""
        from jaxepi.report.course_plots import plot_states

        return plot_states(self.states)

    def plot_map(self, dates: Any = None) -> "Figure":
        """The share infected in each region on some dates. The model needs coordinates."""
        from jaxepi.report.maps import plot_spread

        return plot_spread(self.model, self.states, dates)

    def __repr__(self) -> str:
        label = r0_label(self.model)
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self.states.sizes.items())
        return f"Simulation({sizes}{f'; R0 is {label}' if label else ''})"


def simulate(
    model: Model,
    days: int,
    *,
    start: Time = None,
    draws: int | None = None,
    period: int = 1,
    engine: str | None = None,
    solver: str = "adaptive",
    seed: int = 0,
) -> Simulation:
    """Run a model forward. Parameters with priors are drawn from them.

    Args:
        model: The model. It must say who is infected at the start.
        days: How many days to run.
        start: The first date. By default the model's ``start``, or else day 0.
        draws: How many epidemics. By default one, with no ``draw`` dimension.
        period: Days in each reporting period, such as 7 for weekly counts.
        engine: ``"ode"``, ``"chain_binomial"`` or ``"jump_sde"``. By default the jump SDE if the model has
            noise, and else the ODE.
        solver: For the ODE, ``"adaptive"`` (Tsit5), or ``"stiff"`` (Kvaerno5) for rates of hundreds a day and more.
        seed: The same seed gives the same random numbers, in two variants of a model too.
    """
    days = arguments.whole_number("days", days, 1, MAX_MODEL_DAYS)
    seed = arguments.checked_seed(seed)
    count = 1 if draws is None else arguments.whole_number("draws", draws, 1, 1_000_000)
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
            failures.check_probabilities(model, bound, epidemic, states[:-1])
    if engine == "jump_sde" and setting.valid.all() and not trajectory.ok.all():
        raise failures.too_many_jumps(model, f"in {np.sum(~trajectory.ok)} of {count} draws")
    _check_solved(setting.valid, trajectory.ok, solver if engine == "ode" else None)
    dates, reports = timeline.labels(np.arange(days + 1)), {}
    for index, (name, rows) in enumerate(bound.data.items()):
        counts = draw_coupled_counts(np.random.default_rng(key_from(seed, 6, index)), *expected[index])
        reports[name] = by_date(counts, dates[rows.last_days - timeline.origin], model.groups).rename(name)
    named = {name: values[name] for name in ("R0", *bound.dims) if name in values}

    def finish(array: Any) -> Any:
        return array.isel(draw=0, drop=True) if draws is None else array

    return Simulation(
        model,
        finish(
            by_date(trajectory.states, dates, model.groups, compartment=model.disease.compartments).rename("people")
        ),
        finish(by_date(trajectory.flows, dates[:-1], model.groups, flow=model.disease.edge_names).rename("people")),
        finish(draws_dataset(named, 1, bound).isel(chain=0, drop=True)),
        {name: finish(array) for name, array in reports.items()},
        bound,
        setting.epidemic,
    )


def joined(runs: list[Simulation]) -> Simulation:
    """Simulations of like models, each with a ``draw`` dimension, as one."""

    def along_draws(parts: list[Any]) -> Any:
        whole = xr.concat(parts, "draw")
        return whole.assign_coords(draw=np.arange(whole.sizes["draw"]))

    return replace(
        runs[0],
        **{name: along_draws([getattr(run, name) for run in runs]) for name in ("states", "flows", "parameters")},
        counts={name: along_draws([run.counts[name] for run in runs]) for name in runs[0].counts},
        _epidemics=jax.tree.map(lambda *leaves: np.concatenate(leaves), *(run._epidemics for run in runs)),
    )


def _blank_rows(model: Model, timeline: Timeline, period: int) -> dict[str, Counts]:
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
        with HANDLERS, handlers.trace() as sites, handlers.seed(rng_seed=as_key(key)):
            setting = joint.sample_setting()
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
