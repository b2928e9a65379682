"""Posterior draws for the engines that filter: NUTS on the UKF's likelihood, or particle MCMC."""

from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from jaxepi.binding.population import failures
from jaxepi.binding.population.layout import BoundPopulation
from jaxepi.compilation.programs import program
from jaxepi.core.errors import InputError, NumericalError
from jaxepi.core.keys import as_key, key_from
from jaxepi.core.randomness import Stepping
from jaxepi.core.verdict import Verdict
from jaxepi.inference.chains import Draws
from jaxepi.inference.filters.particle_mcmc import ParticleChains
from jaxepi.inference.filters.particles import particle_filter
from jaxepi.inference.filters.ukf import UnscentedModel, unscented_filter
from jaxepi.inference.posterior.mode import Mode, find_mode
from jaxepi.models.density import LogDensity, setting_at
from jaxepi.results.convergence import LEAST_ESS
from jaxepi.workflows.progress import progress_bar
from jaxepi.workflows.sampling import Sampled, SamplerSettings

_FIRST_PARTICLES, _MOST_PARTICLES = 128, 2048
_USABLE_NOISE = 3.0
_MOST_DRAWS_OF_MOVES = 6e9
"""The work allowed for one run of particle MCMC, in random moves along an edge: a few minutes on two cores."""


def smooth_mode(bound: BoundPopulation, density: LogDensity, prior_positions: np.ndarray) -> Mode:
    """``find_mode``, but if no start is feasible because probabilities pass 1, say where."""
    try:
        return find_mode(density, prior_positions)
    except NumericalError:
        if isinstance(density.model, UnscentedModel):
            setting = setting_at(bound.joint, density.constrain(np.median(prior_positions, axis=0)))
            initial = np.asarray(setting.epidemic.initial)
            means = _unscented(bound.joint, setting).beliefs.mean[:-1, : len(initial)]
            failures.check_probabilities(bound, setting.epidemic, np.concatenate([initial[None], means]))
        raise


def sample_by_particles(
    bound: BoundPopulation,
    density: LogDensity,
    mode: Mode,
    particles: int | None,
    settings: SamplerSettings,
    assess: Callable[[Draws], Verdict],
) -> tuple[Sampled, np.ndarray, int]:
    """The draws, each one's filter key, and the number of particles. Chains lengthen until they converge."""
    if settings.method != "nuts":
        raise InputError("The particle engine always uses particle MCMC. Leave the method out.")
    joint = bound.joint
    chains = ParticleChains(
        replace(density, model=joint), mode, settings.chains, settings.seed, particles or _FIRST_PARTICLES
    )
    noise = chains.noise()
    while particles is None and noise > 1.5 and chains.particles < _MOST_PARTICLES:
        # The estimate's variance falls as one over the particles, and a little over 1 is the most efficient.
        chains.particles = min(chains.particles * (2 if noise < 4 else 4), _MOST_PARTICLES)
        noise = chains.noise()
    if np.isinf(noise):
        explain_failure(bound, density, mode, chains.particles, settings.seed)
    steps = (
        joint.steps_per_day + joint.shocks.jumps_per_day
        if joint.shocks
        else (joint.stepping or Stepping()).steps_per_day or 1
    )
    cost = (
        settings.chains * chains.particles * joint.days * np.size(joint.population) * len(joint.disease.edges) * steps
    )
    affordable = 100 if noise > _USABLE_NOISE else max(int(_MOST_DRAWS_OF_MOVES / cost), 100)
    warmup = min(settings.warmup, affordable)
    draws = min(settings.draws, affordable)
    thin = 1
    for _ in range(3):
        with progress_bar("Particle MCMC", settings.chains * (warmup + thin * draws), settings.progress) as advance:
            chains.warm_up(warmup, advance)
            sampled, keys = chains.sample(draws, advance, thin)
        verdict = assess(sampled)
        longer = min(
            thin * int(np.clip(np.ceil(2.5 * LEAST_ESS / max(np.fmin(verdict.ess_bulk, verdict.ess_tail), 1)), 2, 8)),
            affordable // draws,
        )
        if verdict.converged or longer <= thin or settings.chains == 1 or settings.chains * draws < 600:
            break
        thin = longer
    if not np.all(sampled.stats["lp"] > -1e299):
        explain_failure(bound, density, mode, chains.particles, settings.seed)
    if noise > _USABLE_NOISE:
        problem = (
            f"With {chains.particles:,} particles the log likelihood is still uncertain by {noise:.1f}, so the run "
            "was cut short. The particle filter suits low counts in a few regions; use the ukf engine here."
        )
        verdict = replace(verdict, problems=(problem, *verdict.problems))
    description = (
        f"{settings.chains} chains of {draws:,} draws by particle MCMC with {chains.particles:,} particles, keeping "
        f"one iteration in {thin}, with seed {settings.seed}. {sampled.stats['acceptance_rate'].mean():.0%} of "
        f"proposals were accepted, and the log likelihood's estimate has a standard deviation of {noise:.1f}."
    )
    return Sampled(sampled, verdict, description), keys.reshape(-1, 2), chains.particles


def explain_failure(bound: BoundPopulation, density: LogDensity, mode: Mode, particles: int, seed: int) -> NoReturn:
    """Say where the particle filter fails at the mode."""
    setting = setting_at(bound.joint, density.constrain(mode.whitening.position(np.zeros(density.size))[0]))
    for trial in range(12):
        run = _filter(as_key(key_from(seed, 8, trial)), bound.joint, setting, particles)
        if not np.isfinite(run.log_likelihood):
            break
    if not np.all(run.feasible) and bound.model.noise is not None:
        raise failures.too_many_jumps(bound.model, "inside the particle filter")
    if not np.all(run.feasible):
        failures.check_probabilities(bound, setting.epidemic, np.asarray(run.predicted))
    raise failures.lost_particles(bound, run, particles)


_unscented, _filter = program()(unscented_filter), program(3)(particle_filter)
