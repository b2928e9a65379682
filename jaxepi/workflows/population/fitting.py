"""``fit``: from a model and counts to a checked posterior."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxepi.binding.population.alignment import Data
from jaxepi.binding.population.arviz_groups import data_groups, prior_groups, sampled_values
from jaxepi.binding.population.engines import batches
from jaxepi.binding.population.engines.base import Engine, EngineFit, FitTask
from jaxepi.binding.population.engines.lookup import as_engine, bind_for
from jaxepi.binding.population.fitted import Fitted
from jaxepi.binding.population.layout import BoundPopulation
from jaxepi.binding.population.model import Model
from jaxepi.binding.population.preflight import try_prior
from jaxepi.binding.unknowns import check_unknowns, prior_positions_of
from jaxepi.checks.counts import findings_on_counts
from jaxepi.checks.fits import findings_on_draws, not_converged
from jaxepi.compilation.memory_mappings import make_room_to_compile
from jaxepi.core import arguments
from jaxepi.core.errors import NumericalError
from jaxepi.core.findings import announce
from jaxepi.core.progress import stopwatch
from jaxepi.core.randomness import Stepping
from jaxepi.inference.parallel import BATCH, ahead_of_need
from jaxepi.inference.posterior.samplers import Sampler, SamplerSettings, as_sampler, checked_settings
from jaxepi.models.density import LogDensity, log_density_of
from jaxepi.results.arviz_bridge import diagnostics
from jaxepi.results.fit import Fit
from jaxepi.workflows.population.replay import origins_of, replayed
from jaxepi.workflows.sampling import Assessor

_MOST_REPLAYS = 52


def fit(
    model: Model,
    data: Data,
    *,
    engine: str | Engine = "ode",
    seed: int = 0,
    method: str | Sampler = "nuts",
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 450,
    target_accept: float = 0.85,
    particles: int | None = None,
    progress: bool | None = None,
    replay: int = 0,
) -> Fit:
    """Infer a model's unknowns from counts. A fit that did not converge says so in a warning and in its verdict.

    Args:
        model: The model, with priors for what is unknown.
        data: Counts for the model's only stream, or a dict of them by stream.
        engine: ``"ode"`` takes the epidemic as deterministic. ``"ukf"`` filters its randomness, for counts of
            about ten or more. ``"particle"`` is exact and slow, for low counts and for the jump SDE.
            Or an ``Engine`` of your own.
        seed: The same seed gives the same draws.
        method: ``"nuts"`` is blackjax's sampler, rerun with shorter steps or longer chains if it needs them.
            ``"numpyro"`` is numpyro's, run once. ``"laplace"`` is a quick look that cannot be checked.
            Or a ``Sampler`` of your own.
        chains: How many chains. They share all cores and devices.
        draws: Draws kept from each chain.
        warmup: Iterations of tuning before them.
        target_accept: The acceptance rate to which the step size is first tuned.
        particles: For the particle engine. By default, as many as it needs, from 128 to 2,048.
        progress: Whether to show progress bars. By default they show in terminals and notebooks.
        replay: Also fit as of each of this many earlier weeks, to give the model's ``record`` on these counts.
    """
    sampler = as_sampler(method)
    sampling: dict[str, Any] = {"chains": chains, "warmup": warmup, "draws": draws, "target_accept": target_accept}
    settings = checked_settings(seed=seed, progress=progress, **sampling)
    chosen = as_engine(engine, particles)
    replay = arguments.whole_number("replay", replay, 0, _MOST_REPLAYS)
    make_room_to_compile()
    with jax.enable_x64():
        bound = bind_for(chosen, model, data)
        origins = origins_of(model, bound.inputs, replay) if replay else None
        # What is wrong with the counts is said before the wait.
        said = announce(findings_on_counts(model, bound.inputs))
        try_prior(bound, settings.seed)
        density = check_unknowns(log_density_of(chosen.model_to_fit(bound.joint)))
        check_room(bound, density, settings.chains * settings.draws)
        with ahead_of_need() as start:
            result, fitted = _fit(model, bound, chosen, density, sampler=sampler, settings=settings, start=start)
    if origins is not None:
        again = partial(fit, engine=chosen, seed=seed, method=sampler, progress=progress, **sampling)
        result = replace(result, record=replayed(model, result.data, origins, again))
    announce(not_converged(result.verdict) or [found for found in findings_on_draws(fitted) if found not in said])
    return result


def _fit(
    model: Model,
    bound: BoundPopulation,
    engine: Engine,
    density: LogDensity,
    *,
    sampler: Sampler,
    settings: SamplerSettings,
    start: Callable[..., Any],
) -> tuple[Fit, Fitted]:
    """``start`` runs a task in the background, and gives a way to wait for it."""
    with stopwatch("Preparing the model", settings.progress):
        compiling = [start(work) for work in engine.compile_ahead(density, sampler, settings)]
        prior_positions = prior_positions_of(density, settings.seed)

    def wait_for_programs() -> None:
        for finished in compiling:
            finished()
        # Sampling leaves Python idle, so ArviZ is imported meanwhile.
        start(diagnostics)

    prior = start(partial(prior_groups, bound, engine, density, prior_positions, settings.seed))
    assess = Assessor(bound, density, before=prior)
    task = FitTask(bound, density, prior_positions, sampler, replace(settings, judge=assess), wait_for_programs)
    return assembled(model, bound, engine.sample(task), assess, prior, settings.seed)


def check_room(bound: BoundPopulation, density: LogDensity, draws: int) -> None:
    """Refuse a fit whose draws would not fit in memory."""
    cells = sum(counts.values.size for counts in bound.data.values()) + density.size
    arguments.check_storage(max(draws, BATCH) * cells, "Take fewer draws or a shorter period.")


def assembled(
    model: Model,
    bound: BoundPopulation,
    found: EngineFit,
    assess: Assessor,
    prior: Callable[[], dict[str, xr.Dataset]],
    seed: int,
) -> tuple[Fit, Fitted]:
    """A whole fit from its draws, with the object that runs it on."""
    (draws, verdict), engine, keys = found
    assess(draws)
    latent = batches.with_filter_keys(engine, sampled_values(assess.values, assess.density), seed)
    if keys is not None:
        latent[batches.KEY] = keys
    prediction = batches.predict(engine, bound.joint, latent)
    if not prediction.ok.all():
        raise NumericalError("The model cannot be solved at some of its posterior draws. Check that rates are per day.")
    groups = prior() | {"posterior": assess.posterior} | data_groups(bound, prediction, draws.stats, seed)
    sentences = [draws.description, engine.method(bound.joint)]
    if bounded := float(np.mean(prediction.bounded)):
        sentences.append(f"Derived testing rates had to be held within [0, 1] on {bounded:.0%} of days.")
    if bound.joint.stepping is not None or model.noise is not None:
        model = model.replace(stepping=bound.joint.stepping or Stepping(bound.joint.steps_per_day))
    fitted = Fitted.of(bound, model, engine, latent | batches.where_counts_end(prediction), groups)
    return Fit(fitted, assess.summary, verdict, " ".join(filter(None, sentences)), seed), fitted
