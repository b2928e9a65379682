"""blackjax's NUTS on a whitened posterior. One compiled program serves warm-up and draws, for every chain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.core.keys import Purpose, as_key, key_from
from jaxepi.inference.chains import CHUNK, Chunk, Draws, Progress, in_chunks
from jaxepi.inference.posterior.mode import Mode
from jaxepi.inference.posterior.target import Density, evaluator, whitened
from jaxepi.inference.posterior.whitening import Whitening, refit

_AVERAGE = 1
"""Where blackjax's state of dual averaging has the mean log step size."""
_FALL_AN_UNKNOWN, _FALL_AT_LEAST = 3, 10
"""A start may lie this far below the mode. A normal posterior's draws lie a half below for each unknown."""
_FIRST_STEP_SIZE = 0.5
"""In one dimension. The best one falls as the fourth root of their number (Beskos et al. 2013)."""
_SHRINKAGE = 0.1
"""Dual averaging's gamma. The whitening has set the scale, so it can be gentler than Stan's 0.05."""
_UNSETTLED_PART = 5
"""The first of this many parts of a run is not used to correct the whitening."""


class Tuning(NamedTuple):
    """The step size's dual averaging, and whether it is still running."""

    state: tuple[Any, ...]
    target_accept: Any
    adapting: Any


def starting_points(mode: Mode, density: Density, chains: int, seed: int) -> Float[np.ndarray, "chain unknown"]:
    """White starting points: rival modes first, so that R-hat sees them, then draws around the best."""
    evaluate = evaluator(mode.whitening, density)
    random = np.random.default_rng(key_from(seed, Purpose.STARTS))
    points = [mode.whitening.white(rival) for rival in mode.rivals[: chains // 2]]
    size = len(mode.whitening.centre)
    floor = evaluate(np.zeros(size)).value - _FALL_AN_UNKNOWN * size - _FALL_AT_LEAST
    while len(points) < chains:
        point = random.normal(size=size)
        while not evaluate(point).value >= floor:
            point = point / 2
        points.append(point)
    return np.stack(points)


class Nuts:
    """Chains that can be tuned and run as often as needed, each time from where they stopped."""

    def __init__(self, density: Density, mode: Mode, chains: int, seed: int) -> None:
        self._density, self._whitening, self._seed = density, mode.whitening, seed
        self._white = starting_points(mode, density, chains, seed)
        self._step_size = _FIRST_STEP_SIZE * self._white.shape[1] ** -0.25
        self._runs = 0
        self._history: tuple[np.ndarray, np.ndarray] | None = None

    def warm_up(self, iterations: int, target_accept: float, progress: Progress) -> None:
        """Tune in three stages. Before each, correct the whitening from all chains' latest draws."""
        chunks = -(-iterations // CHUNK)
        for stage in filter(None, (chunks // 3, chunks // 3, chunks - 2 * (chunks // 3))):
            if self._history is not None:
                offset, linear = refit(self._whitening, *self._history)
                self._whitening = self._whitening.composed(offset, linear)
                self._white = linear.solve(self._white - offset)
            self._run(stage * CHUNK, target_accept, progress)

    def sample(self, draws: int, progress: Progress, thin: int = 1) -> Draws:
        """Keep every ``thin``-th iteration. Divergences, failures and steps in between count towards it."""
        record = self._run(draws * thin, None, progress)
        blocks = {
            name: np.reshape(values, (len(values), draws, thin, *values.shape[2:])) for name, values in record.items()
        }
        stats = {name: values[:, :, -1] for name, values in blocks.items()}
        stats |= {name: blocks[name].any(axis=2) for name in ("diverging", "failed")}
        stats["n_steps"] = blocks["n_steps"].sum(axis=2)
        return Draws(stats.pop("position"), stats)

    def _run(self, iterations: int, target_accept: float | None, progress: Progress) -> dict[str, np.ndarray]:
        self._runs += 1
        evaluate = evaluator(self._whitening, self._density)
        tuning = _start_tuning(self._step_size, target_accept)
        ends, record = Chunk(run_chunk, (self._whitening, self._density)).run(
            [((white, *evaluate(white)[:2]), tuning) for white in self._white],
            lambda chain, chunk: key_from(self._seed, Purpose.SAMPLING, self._runs, chain, chunk * CHUNK),
            in_chunks(iterations),
            progress,
        )
        log_step_sizes = [tuning.state[_AVERAGE] for _, tuning in ends]
        white = record.pop("white")
        gradients = record.pop("gradient")
        self._white = white[:, -1]
        self._step_size = float(np.exp(np.median(log_step_sizes)))
        settled = slice(iterations // _UNSETTLED_PART, None)
        self._history = (np.concatenate(white[:, settled]), np.concatenate(gradients[:, settled]))
        return record


def prepare_nuts(density: Density, whitening: Whitening, chains: int) -> Callable[[], Any]:
    """Trace the sampler, and return its compilation. That needs only shapes, so it need not wait for the mode."""
    state = whitening.centre, np.array(0.0), whitening.centre
    return Chunk(run_chunk, (whitening, density)).prepare(key_from(0), (state, _start_tuning(1.0, None)), chains)


def _start_tuning(step_size: float, target_accept: float | None) -> Tuning:
    log_size = np.array(np.log(step_size))
    state = log_size, log_size, np.array(1), np.array(0.0), log_size + np.log(2)
    return Tuning(state, np.array(target_accept or 0.0), np.array(target_accept is not None))


def run_chunk(
    key: Array, carry: tuple[Any, Tuning], whitening: Whitening, density: Density
) -> tuple[tuple[Any, Tuning], dict[str, Array]]:
    """``CHUNK`` iterations of one chain. Its states are plain tuples, so a stored program needs no blackjax."""
    import blackjax
    from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
    from blackjax.mcmc.hmc import HMCState

    tuning = carry[1]
    start = HMCState(*carry[0]), DualAveragingAdaptationState(*tuning.state)
    kernel = blackjax.nuts.build_kernel()
    log_density = whitened(whitening, density)
    _, adapt, _ = dual_averaging_adaptation(tuning.target_accept, gamma=_SHRINKAGE)

    def iterate(carry: tuple[HMCState, Any], key: Array) -> tuple[tuple[HMCState, Any], dict[str, Array]]:
        state, averaging = carry
        step_size = jnp.exp(averaging.log_step_size)
        state, info = kernel(key, state, log_density, step_size, jnp.ones_like(state.position))
        adapted = adapt(averaging, info.acceptance_rate)
        averaging = jax.tree.map(lambda new, old: jnp.where(tuning.adapting, new, old), adapted, averaging)
        ends = info.trajectory_leftmost_state.logdensity + info.trajectory_rightmost_state.logdensity
        return (state, averaging), {
            "white": state.position,
            "gradient": state.logdensity_grad,
            "position": whitening.position(state.position)[0],
            "lp": state.logdensity,
            "energy": info.energy,
            "diverging": info.is_divergent,
            "failed": ~jnp.isfinite(ends),
            "acceptance_rate": info.acceptance_rate,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
            "step_size": step_size,
        }

    (state, averaging), record = jax.lax.scan(iterate, start, jax.random.split(as_key(key), CHUNK))
    return (tuple(state), tuning._replace(state=tuple(averaging))), record
