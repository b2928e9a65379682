"""``fit``: from a model and counts to a checked posterior."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxepi.binding.population.alignment import Data
from jaxepi.binding.population.arviz_groups import data_groups, prior_groups, sampled_values
from jaxepi.binding.population.engines import Engine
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
from jaxepi.core.randomness import Stepping
from jaxepi.core.verdict import Verdict
from jaxepi.inference.filters.filter_draws import KEY
from jaxepi.inference.parallel import BATCH, ahead_of_need
from jaxepi.inference.posterior.nuts import prepare_nuts
from jaxepi.inference.posterior.whitening import identity
from jaxepi.models.density import LogDensity, log_density_of
from jaxepi.models.population import predictive
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.padding import padded
from jaxepi.results.arviz_bridge import diagnostics
from jaxepi.results.fit import Fit
from jaxepi.workflows.population.filter_sampling import sample_by_particles, smooth_mode
from jaxepi.workflows.population.grid_sampling import on_first_grid, sample_on_a_fine_grid
from jaxepi.workflows.population.replay import origins_of, replayed
from jaxepi.workflows.progress import stopwatch
from jaxepi.workflows.sampling import FINDING_MODE, METHODS, Assessor, SamplerSettings, sample


def fit(
    model: Model,
    data: Data,
    *,
    engine: str = "ode",
    seed: int = 0,
    method: str = "nuts",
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
        seed: The same seed gives the same draws.
        method: ``"nuts"`` is blackjax's sampler, rerun with shorter steps or longer chains if it needs them.
            ``"numpyro"`` is numpyro's, run once. ``"laplace"`` is a quick look that cannot be checked.
        chains: How many chains. They share all cores and devices.
        draws: Draws kept from each chain.
        warmup: Iterations of tuning before them.
        target_accept: The acceptance rate to which the step size is first tuned.
        particles: For the particle engine. By default, as many as it needs, from 128 to 2,048.
        progress: Whether to show progress bars. By default they show in terminals and notebooks.
        replay: Also fit as of each of this many earlier weeks, to give the model's ``record`` on these counts.
    """
    method = arguments.one_of("method", method, METHODS)
    settings = SamplerSettings.checked(method, chains, warmup, draws, seed, progress, target_accept)
    chosen = Engine.checked(engine, particles)
    make_room_to_compile()
    with jax.enable_x64():
        bound = chosen.bind(model, data)
        origins = origins_of(model, bound.inputs, replay) if arguments.whole_number("replay", replay, 0, 52) else None
        # What is wrong with the counts is said before the wait.
        said = announce(findings_on_counts(model, bound.inputs))
        try_prior(bound, settings.seed)
        smooth = chosen.smooth_model(bound.joint)
        smooth = on_first_grid(padded(smooth)) if isinstance(smooth, JointModel) else smooth
        density = check_unknowns(log_density_of(smooth))
        cells = sum(counts.values.size for counts in bound.data.values()) + density.size
        arguments.check_storage(
            max(settings.chains * settings.draws, BATCH) * cells, "Take fewer draws or a shorter period."
        )
        with ahead_of_need() as start:
            fitted, summary, verdict, description = _fit(model, bound, chosen, density, settings, start)
    result = Fit(fitted, summary, verdict, description, settings.seed)
    if origins is not None:
        sampling = {
            "method": method,
            "chains": chains,
            "draws": draws,
            "warmup": warmup,
            "target_accept": target_accept,
        }
        again = partial(fit, engine=engine, seed=seed, particles=particles, progress=progress, **sampling)  # type: ignore[arg-type]
        result = replace(result, record=replayed(model, result.data, origins, again))
    announce(not_converged(verdict) or [finding for finding in findings_on_draws(fitted) if finding not in said])
    return result


def _fit(
    model: Model,
    bound: BoundPopulation,
    engine: Engine,
    density: LogDensity,
    settings: SamplerSettings,
    start: Callable[..., Any],
) -> tuple[Fitted, pd.DataFrame, Verdict, str]:
    with stopwatch("Preparing the model", settings.progress):
        compiled = _compile_ahead(density, engine, settings, start)
        prior_positions = prior_positions_of(density, settings.seed)
    prior = start(
        lambda: prior_groups(bound, engine, density, bound.values_at(density, prior_positions), settings.seed)
    )
    assess = Assessor(bound, density, before=prior)
    keys = {}
    if engine.name == "ode":
        sampled = sample_on_a_fine_grid(density, prior_positions, settings, assess, compiled)
    else:
        with stopwatch(FINDING_MODE, settings.progress):
            mode = smooth_mode(bound, density, prior_positions)
            compiled()
        if engine.name == "ukf":
            sampled = sample(density, mode, settings, assess)
        else:
            sampled, keys[KEY], count = sample_by_particles(bound, density, mode, engine.particles, settings, assess)
            engine = replace(engine, particles=count)
    latent = engine.with_filter_keys(sampled_values(assess.values, density), settings.seed) | keys
    prediction = engine.predict(bound.joint, latent)
    if not prediction.ok.all():
        raise NumericalError("The model cannot be solved at some of its posterior draws. Check that rates are per day.")
    groups = (
        prior() | {"posterior": assess.posterior} | data_groups(bound, prediction, sampled.draws.stats, settings.seed)
    )
    latent |= engine.where_counts_end(prediction)
    method = sampled.description + _engine_notes(bound, engine, float(np.mean(prediction.bounded)))
    if bound.joint.stepping is not None or model.noise is not None:
        model = model.replace(stepping=bound.joint.stepping or Stepping(bound.joint.steps_per_day))
    return Fitted.of(bound, model, engine, latent, groups), assess.summary, sampled.verdict, method


def _compile_ahead(
    density: LogDensity, engine: Engine, settings: SamplerSettings, start: Callable[..., Any]
) -> Callable[[], None]:
    """Compile the sampler and the accuracy check while the mode is found. Returns a way to wait for both."""
    whitening, waits = identity(density), []
    if settings.method == "nuts" and engine.name != "particle":
        # The sampler takes longest, so it is traced first, before other threads compete for Python's lock.
        waits.append(start(prepare_nuts(density, whitening, settings.chains)))
    if engine.name == "ode":
        waits.append(start(lambda: predictive.grid_error(density, whitening.centre)))

    def wait() -> None:
        for finished in waits:
            finished()
        # Sampling leaves Python idle, so ArviZ is imported meanwhile.
        start(diagnostics)

    return wait


def _engine_notes(bound: BoundPopulation, engine: Engine, bounded: float) -> str:
    notes, stepping = "", bound.joint.stepping
    if stepping is not None:
        kind = "the unscented Kalman filter" if engine.name == "ukf" else "a particle filter"
        notes = (
            f" The epidemic is a chain binomial with {stepping.steps_per_day} step(s) a day and {stepping.probability} "
            f"probabilities, followed by {kind}. R0 and R(t) are those of these steps."
        )
    elif engine.filters:
        notes = " The epidemic is a jump SDE, followed by a particle filter. R0 and R(t) leave the jumps out."
    if engine.filters:
        notes += " The fit shown for each count is its prediction from the earlier ones."
    return notes + (f" Derived testing rates had to be held within [0, 1] on {bounded:.0%} of days." if bounded else "")
