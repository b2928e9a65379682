"""``fit``: from a model and counts to a checked posterior."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxepi.core.errors import InputError, JaxepiWarning, NumericalError
from jaxepi.inference.mode import find_mode
from jaxepi.inference.nuts import Draws, lower_nuts
from jaxepi.inference.parallel import BATCH, ahead_of_need, key_from, map_batches
from jaxepi.inference.whitening import identity
from jaxepi.models.population import predictive
from jaxepi.models.population.density import LogDensity, log_density_of
from jaxepi.models.population.pace import fastest_rate
from jaxepi.workflows import arguments
from jaxepi.workflows.alignment import Data
from jaxepi.workflows.arviz_bridge import diagnostics
from jaxepi.workflows.binding import Bound, bind
from jaxepi.workflows.convergence import Verdict, judge, summarise
from jaxepi.workflows.fit_result import Fit
from jaxepi.workflows.labelling import draws_dataset, reports_dataset
from jaxepi.workflows.model import Model
from jaxepi.workflows.noise import draw_counts
from jaxepi.workflows.sampling import METHODS, Sampled, SamplerSettings, sample

MAX_UNKNOWNS = 5_000
PRIOR_DRAWS = 500

_GRID_TOLERANCE = 0.1
_MOST_STEPS_PER_DAY = 64
_RATE_TIMES_STEP = 0.6
_CHECKED_DRAWS = 12


def fit(
    model: Model,
    data: Data,
    *,
    seed: int = 0,
    method: str = "nuts",
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 450,
    target_accept: float = 0.85,
    progress: bool | None = None,
) -> Fit:
    """Infer a model's unknowns from counts. A fit that did not converge says so in a warning and in its verdict.

    Args:
        model: The model, with priors for what is unknown.
        data: Counts for the model's only stream, or a dict of them by stream.
        seed: The same seed gives the same draws.
        method: ``"nuts"`` is blackjax's sampler, rerun with shorter steps or longer chains if it needs them.
            ``"numpyro"`` is numpyro's, run once. ``"laplace"`` is a quick look that cannot be checked.
        chains: How many chains. They share all cores and devices.
        draws: Draws kept from each chain.
        warmup: Iterations of tuning before them.
        target_accept: The acceptance rate to which the step size is first tuned.
        progress: Whether to show progress bars. By default they show in terminals and notebooks.
    """
    if not 0 < target_accept < 1:
        raise InputError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
    settings = SamplerSettings(
        arguments.one_of("method", method, METHODS),
        arguments.whole_number("chains", chains, 1, 256),
        arguments.whole_number("warmup", warmup, 1, 100_000),
        arguments.whole_number("draws", draws, 10, 1_000_000),
        target_accept,
        arguments.checked_seed(seed),
        progress,
    )
    with jax.enable_x64():
        bound = bind(model, data)
        density = log_density_of(bound.joint)
        _check_size(bound, density, settings)
        with ahead_of_need() as start:
            result = _fit(model, bound, density, settings, start)
    for concern in result.misfits if result.converged else [str(result.verdict)]:
        warnings.warn(concern, JaxepiWarning, stacklevel=2)
    return result


def _fit(model: Model, bound: Bound, density: LogDensity, settings: SamplerSettings, start: Callable[..., Any]) -> Fit:
    wanted = 2 ** np.ceil(np.log2(fastest_rate(bound.joint) / _RATE_TIMES_STEP + 1e-9))
    steps = int(np.clip(wanted, 1, _MOST_STEPS_PER_DAY))
    compiled = _compile_ahead(replace(density, model=bound.on_grid(steps)), settings, start)
    keys = np.stack([key_from(settings.seed, 2, draw) for draw in range(PRIOR_DRAWS)])
    prior_positions = np.asarray(predictive.draw_prior(density, keys))

    def values_at(positions: np.ndarray) -> predictive.Values:
        return map_batches(partial(predictive.constrain, density), positions.reshape(-1, density.size))

    def prior_groups() -> dict[str, xr.Dataset]:
        return _prior_groups(bound, density, values_at(prior_positions), settings.seed)

    latest: dict[str, Any] = {}

    def assess(draws: Draws) -> Verdict:
        latest["prior"] = prior()
        latest["values"] = values_at(draws.positions)
        latest["posterior"] = draws_dataset(_reported(latest["values"], density, bound), len(draws.positions), bound)
        latest["summary"] = summarise(latest["posterior"])
        return judge(latest["summary"], draws.stats)

    prior = start(prior_groups)
    start(diagnostics)
    sampled, steps = _sample_on_a_fine_grid(bound, density, steps, prior_positions, settings, assess, compiled)
    chains, latent = len(sampled.draws.positions), _latent(latest["values"], density)
    prediction = map_batches(partial(predictive.predict, bound.joint), latent)
    if not prediction.ok.all():
        raise NumericalError(
            "The model is too stiff to solve at some of its posterior draws. Check that rates are per day."
        )
    stats = {name: values.reshape(-1) for name, values in sampled.draws.stats.items()}
    log_likelihood = {name: stream.log_likelihood for name, stream in zip(bound.data, prediction.streams, strict=True)}
    groups = latest["prior"] | {
        "posterior": latest["posterior"],
        "sample_stats": draws_dataset(stats, chains, replace(bound, dims={})),
        "log_likelihood": reports_dataset(log_likelihood, chains, bound),
        "posterior_predictive": _predictive_counts(bound, prediction, chains, key_from(settings.seed, 3)),
        "observed_data": reports_dataset({name: c.values for name, c in bound.data.items()}, None, bound).astype(
            np.int64
        ),
    }
    method = (
        f"{sampled.description} The ODE was solved in {steps} fourth-order step{'s' * (steps > 1)} a day, "
        "checked against an adaptive solver."
    )
    return Fit(model, bound.data, groups, latent, latest["summary"], sampled.verdict, method, settings.seed)


def _compile_ahead(density: LogDensity, settings: SamplerSettings, start: Callable[..., Any]) -> Callable[[], None]:
    """Compile the sampler and the accuracy check while the mode is found. Returns a way to wait for both."""
    whitening = identity(density.precision_powers)
    # The sampler takes longest, so it is traced first, before other threads compete for Python's lock.
    waits = [start(lower_nuts(density, whitening).compile)] if settings.method == "nuts" else []
    waits.append(start(lambda: predictive.grid_error(density, whitening.centre)))

    def wait() -> None:
        for finished in waits:
            finished()

    return wait


def _sample_on_a_fine_grid(
    bound: Bound,
    density: LogDensity,
    steps: int,
    prior_positions: np.ndarray,
    settings: SamplerSettings,
    assess: Callable[[Draws], Verdict],
    compiled: Callable[[], None],
) -> tuple[Sampled, int]:
    """Refine the grid until it matches the adaptive solver, first at the mode and then at posterior draws."""
    while True:
        density, finest = replace(density, model=bound.on_grid(steps)), steps >= _MOST_STEPS_PER_DAY
        mode = find_mode(density, prior_positions)
        compiled()
        # Draws lie further out than the mode, so it gets a stricter test.
        error = 2 * float(predictive.grid_error(density, mode.whitening.centre))
        if error <= _GRID_TOLERANCE or finest:
            sampled = sample(density, mode, settings, assess)
            positions = sampled.draws.positions.reshape(-1, density.size)
            checked = positions[np.linspace(0, len(positions) - 1, _CHECKED_DRAWS).astype(int)]
            error = float(np.mean([predictive.grid_error(density, position) for position in checked]))
            if error <= _GRID_TOLERANCE:
                return sampled, steps
            if finest:
                problem = f"Even {steps} steps a day do not solve the model accurately. Check that rates are per day."
                return sampled._replace(
                    verdict=replace(sampled.verdict, problems=(*sampled.verdict.problems, problem))
                ), steps
        steps = min(steps * (2 if error < 12 * _GRID_TOLERANCE else 4), _MOST_STEPS_PER_DAY)


def _prior_groups(bound: Bound, density: LogDensity, values: predictive.Values, seed: int) -> dict[str, xr.Dataset]:
    """The prior, without the draws that the model rules out, such as more infected than people."""
    prediction = map_batches(partial(predictive.predict, bound.joint), _latent(values, density))
    values, prediction = jax.tree.map(lambda leaf: leaf[prediction.ok], (values, prediction))
    if not len(prediction.ok):
        return {}
    return {
        "prior": draws_dataset(_reported(values, density, bound), 1, bound),
        "prior_predictive": _predictive_counts(bound, prediction, 1, key_from(seed, 4)),
    }


def _predictive_counts(bound: Bound, prediction: predictive.Prediction, chains: int, key: np.ndarray) -> xr.Dataset:
    random, streams = np.random.default_rng(key), zip(bound.data, prediction.streams, strict=True)
    return reports_dataset(
        {name: draw_counts(random, s.expected, s.overdispersion) for name, s in streams}, chains, bound
    )


def _latent(values: predictive.Values, density: LogDensity) -> predictive.Values:
    return {site.name: values[site.name] for site in density.sites}


def _reported(values: predictive.Values, density: LogDensity, bound: Bound) -> predictive.Values:
    hidden = {site.name for site in density.sites if not site.reported}
    names = [name for name in ("R0", *bound.dims) if name in values and name not in hidden]
    return {name: values[name] for name in names if np.isfinite(values[name]).all()}


def _check_size(bound: Bound, density: LogDensity, settings: SamplerSettings) -> None:
    if not density.size:
        raise InputError("The model has nothing to infer. Give a parameter a prior, or use simulate.")
    if density.size > MAX_UNKNOWNS:
        raise InputError(
            f"The model has {density.size:,} unknowns, over the limit of {MAX_UNKNOWNS:,}. Fit a shorter period or "
            "fewer groups, or let random walks step less often."
        )
    cells = sum(counts.values.size for counts in bound.data.values()) + density.size
    arguments.check_storage(
        max(settings.chains * settings.draws, BATCH) * cells, "Take fewer draws or a shorter period."
    )
