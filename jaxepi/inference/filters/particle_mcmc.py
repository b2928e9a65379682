"""Particle marginal Metropolis-Hastings, through blackjax's random-walk kernel.

The filter's random numbers are part of the chain's position and are drawn afresh with each proposal, so the
chain is exact for any number of particles. Proposals are Crank-Nicolson steps that leave a Student-t
reference unchanged: as the reference comes to match the posterior, long steps are accepted.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.compilation.programs import program
from jaxepi.core.keys import Purpose, as_key, key_from
from jaxepi.inference.chains import CHUNK, Chunk, Draws, Progress, in_chunks
from jaxepi.inference.filters.particles import particle_filter
from jaxepi.inference.posterior.arrowhead import BlockArrowhead
from jaxepi.inference.posterior.mode import Mode
from jaxepi.inference.posterior.whitening import Whitening
from jaxepi.models.density import LogDensity, setting_at

NOISE_TRIALS = 12
FAILED = -1e300
"""The log density of a chain that has not yet found a point at which the filter runs."""

_DEGREES_OF_FREEDOM = 7
_STEP_SIZES = (1.0, 1.0, 0.7, 0.35)


@program(4)
def estimate(white: Array, key: Array, whitening: Whitening, density: LogDensity, particles: int) -> Float[Array, ""]:
    """The log posterior over the reference, with the filter's estimate for the likelihood."""
    position, log_jacobian = whitening.position(white)
    setting = setting_at(density.model, density.constrain(position))
    likelihood = particle_filter(as_key(key), density.model, setting, particles).log_likelihood
    reference = -0.5 * (_DEGREES_OF_FREEDOM + len(white)) * jnp.log1p(jnp.sum(white**2) / _DEGREES_OF_FREEDOM)
    value = density.log_prior(position) + log_jacobian + likelihood - reference
    return jnp.where(setting.valid & jnp.isfinite(value), value, -jnp.inf)


class ParticleChains:
    """Chains that can be tuned and run as often as needed. ``mode`` is that of a smooth approximation."""

    def __init__(self, density: LogDensity, mode: Mode, chains: int, seed: int, particles: int) -> None:
        self._density = density
        self._whitening = mode.whitening
        self._seed = seed
        self.particles = particles
        self._white = np.random.default_rng(key_from(seed, Purpose.STARTS)).normal(size=(chains, density.size))
        self._keys = np.stack([key_from(seed, Purpose.PARTICLES, chain) for chain in range(chains)])
        self._runs = 0

    def noise(self, trials: int = NOISE_TRIALS) -> float:
        """The standard deviation of the log likelihood's estimate at the reference's centre.

        It is infinite if the filter loses all its particles in more than half of the trials.
        """
        centre = np.zeros(self._density.size)
        keys = [key_from(self._seed, Purpose.FILTER_TRIALS, trial) for trial in range(trials)]
        values = np.array([estimate(centre, key, self._whitening, self._density, self.particles) for key in keys])
        finite = values[np.isfinite(values)]
        return float(np.std(finite, ddof=1)) if 2 * len(finite) >= trials else np.inf

    def warm_up(self, iterations: int, progress: Progress) -> None:
        """Run in three stages, fitting the reference to all chains' draws after each."""
        size = self._density.size
        for _ in range(3):
            record = self._run(-(-iterations // 3), progress)
            white = np.concatenate(record["white"][:, iterations // 12 :])
            # A covariance takes many moves for each unknown, so with few the reference changes little.
            moves = np.sum(record["accepted"]) / 4
            offset = white.mean(axis=0) * moves / (moves + 1)
            covariance = (moves * np.atleast_2d(np.cov(white.T)) + 2 * size * np.eye(size)) / (moves + 2 * size)
            linear = BlockArrowhead.dense(np.linalg.cholesky(covariance))
            self._whitening = self._whitening.composed(offset, linear)
            self._white = linear.solve(self._white - offset)

    def sample(self, draws: int, progress: Progress, thin: int = 1) -> tuple[Draws, np.ndarray]:
        """Every ``thin``-th iteration, and the key of the filter run that it accepted."""
        record = self._run(draws * thin, progress)
        kept = {name: values[:, thin - 1 :: thin] for name, values in record.items()}
        blocks = {name: record[name].reshape(len(self._white), draws, thin) for name in ("accepted", "failed")}
        stats = {
            "acceptance_rate": blocks["accepted"].mean(axis=2),
            "failed": blocks["failed"].any(axis=2),
            "lp": kept["lp"],
        }
        return Draws(kept["position"], stats), kept["key"]

    def _run(self, iterations: int, progress: Progress) -> dict[str, np.ndarray]:
        self._runs += 1
        arguments = (self._whitening, self._density, self.particles)
        # A chain that starts where the filter fails takes the first proposal at which it does not.
        starts = [
            (position, np.maximum(np.asarray(estimate(*position, *arguments)), FAILED))
            for position in zip(self._white, self._keys, strict=True)
        ]
        _, record = Chunk(_run_chunk, arguments[:2], arguments[2:]).run(
            starts,
            lambda chain, chunk: key_from(self._seed, Purpose.SAMPLING, self._runs, chain, chunk * CHUNK),
            in_chunks(iterations),
            progress,
        )
        self._white, self._keys = record["white"][:, -1], record["key"][:, -1]
        return record


def _propose(key: Array, position: tuple[Array, Array]) -> tuple[Array, Array]:
    white, size = position[0], len(position[0])
    normal_key, step_key, filter_key = jax.random.split(key, 3)
    normal = jax.random.normal(normal_key, (2 * size + _DEGREES_OF_FREEDOM,), white.dtype)
    variance = (_DEGREES_OF_FREEDOM + jnp.sum(white**2)) / jnp.sum(normal[size:] ** 2)
    step = jax.random.choice(step_key, jnp.array(_STEP_SIZES, white.dtype))
    return jnp.sqrt(1 - step**2) * white + step * jnp.sqrt(variance) * normal[:size], jax.random.key_data(filter_key)


def _run_chunk(key: Array, state: Any, whitening: Whitening, density: LogDensity, particles: int) -> tuple[Any, Any]:
    import blackjax
    from blackjax.mcmc.random_walk import RWState

    kernel = blackjax.rmh.build_kernel()

    def iterate(state: RWState, key: Array) -> tuple[RWState, dict[str, Any]]:
        state, info = kernel(key, state, lambda position: estimate(*position, whitening, density, particles), _propose)
        white, filter_key = state.position
        record = {"white": white, "key": filter_key, "position": whitening.position(white)[0], "lp": state.logdensity}
        return state, record | {"accepted": info.is_accepted, "failed": info.acceptance_rate == 0}

    state, record = jax.lax.scan(iterate, RWState(*state), jax.random.split(as_key(key), CHUNK))
    return tuple(state), record
