"""``optimise``: the best values of a model's unknowns."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scipy.special

from jaxepi.binding.population.alignment import Data
from jaxepi.binding.population.arviz_groups import sampled_values
from jaxepi.binding.population.caveats import r0_name
from jaxepi.binding.population.engines import Engine
from jaxepi.binding.population.fitted import Fitted
from jaxepi.binding.population.layout import BoundPopulation
from jaxepi.binding.population.model import Model
from jaxepi.binding.population.preflight import try_prior
from jaxepi.binding.unknowns import check_unknowns, prior_positions_of
from jaxepi.compilation.programs import program
from jaxepi.core import arguments
from jaxepi.core.errors import InputError, NumericalError
from jaxepi.core.keys import as_key, key_from
from jaxepi.data.model_files.prior_spec import encode_parameter
from jaxepi.inference.filters.particles import ParticleModel
from jaxepi.inference.posterior.fish_school import fish_school_search
from jaxepi.inference.posterior.noisy_ascent import STEPS, climb_by_estimates
from jaxepi.inference.posterior.whitening import Whitening
from jaxepi.models.density import LogDensity, log_density_of
from jaxepi.models.parameters import Unknown
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.padding import parts_in
from jaxepi.results.estimates import Estimate
from jaxepi.workflows.population.filter_sampling import explain_failure, smooth_mode
from jaxepi.workflows.progress import progress_bar

_PARTICLES = 1000
_DISCOUNT = 0.97
_FINAL_RUNS = 20


def optimise(
    model: Model,
    data: Data,
    *,
    engine: str = "ode",
    method: str = "gradient",
    particles: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Estimate:
    """Find the posterior's mode. Under uniform priors, that is the maximum likelihood within their limits.

    An unknown with any other prior is taken on the scale on which it is sampled, such as its logarithm.

    Args:
        model: The model, with priors for what is unknown.
        data: As for ``fit``.
        engine: ``"ode"``, ``"ukf"`` or ``"particle"``. The last starts from the mode under one of the others, and
            follows the particle filter's gradient, so its result has Monte Carlo error.
        method: ``"gradient"`` climbs from four starts. ``"fish_school"`` is the search of Tan et al., within
            the priors' central 99%; it suits a handful of unknowns and no random walk.
        particles: For the particle engine. By default 1,000.
        seed: The same seed gives the same result.
        progress: Whether to show a progress bar.
    """
    chosen, seed = Engine.checked(engine, particles), arguments.checked_seed(seed)
    if arguments.one_of("method", method, ("gradient", "fish_school")) == "fish_school" and engine == "particle":
        raise InputError("The fish school needs a likelihood without noise. Use method 'gradient', or the ukf engine.")
    with jax.enable_x64():
        bound = chosen.bind(model, data)
        try_prior(bound, seed)
        density = check_unknowns(
            log_density_of(chosen.smooth_model(bound.joint if chosen.filters else bound.on_grid(8)))
        )
        starts = prior_positions_of(density, seed)
        density = replace(density, flat=_uniform_unknowns(bound.joint))
        if method == "fish_school":
            position = _search(key_from(seed, 1), density, *np.quantile(starts, [0.005, 0.995], axis=0))
            log_likelihood = _log_likelihood(density, position)
        elif engine == "particle":
            chosen = replace(chosen, particles=chosen.particles or _PARTICLES)
            position, log_likelihood = _by_particles(bound, density, starts, chosen, seed, progress)
        else:
            position = _position(smooth_mode(bound, density, starts).whitening, 0 * starts[0])
            log_likelihood = _log_likelihood(density, position)
        values = bound.values_at(density, np.asarray(position))
    if not np.isfinite(log_likelihood):
        raise NumericalError("The search found no values at which the counts are possible. Check the priors.")
    groups = {"posterior": bound.parameters(density, values, 1)}
    fitted = Fitted.of(bound, model, chosen, sampled_values(values, density), groups)
    return Estimate(
        {name: x[0, ...] for name, x in values.items() if name != r0_name(model)}, float(log_likelihood), fitted
    )


def _uniform_unknowns(joint: JointModel) -> tuple[str, ...]:
    def is_uniform(prior: dict[str, Any]) -> bool:
        shapes = [prior.get(shape, 0) for shape in ("concentration1", "concentration0")]
        return prior.get("distribution") == "Uniform" or bool(np.all(np.equal(shapes, 1)))

    return tuple(unknown.name for unknown in parts_in(joint, Unknown) if is_uniform(encode_parameter(unknown.prior)))


def _by_particles(
    bound: BoundPopulation, smooth: LogDensity, starts: np.ndarray, engine: Engine, seed: int, progress: bool | None
) -> tuple[np.ndarray, float]:
    mode, particles = smooth_mode(bound, smooth, starts), engine.particles or _PARTICLES

    def density_at(step: int) -> LogDensity:
        return replace(smooth, model=ParticleModel(bound.joint, key_from(seed, 7, step), _DISCOUNT, particles))

    with progress_bar("Climbing", STEPS, progress) as advance:
        white = climb_by_estimates(density_at, mode.whitening, advance)
    if white is None:
        explain_failure(bound, smooth, mode, particles, seed)
    position = _position(mode.whitening, white)
    estimates = [_log_likelihood(density_at(STEPS + run), position) for run in range(_FINAL_RUNS)]
    return position, scipy.special.logsumexp(estimates) - np.log(_FINAL_RUNS)


@program()
def _position(whitening: Whitening, white: jax.Array) -> jax.Array:
    return whitening.position(white)[0]


@program()
def _search(key: jax.Array, density: LogDensity, low: jax.Array, high: jax.Array) -> jax.Array:
    return fish_school_search(as_key(key), density, low, high)[0]


@program()
def _log_likelihood(density: LogDensity, position: jax.Array) -> jax.Array:
    return density(position) - density.log_prior(position)
