"""blackjax's NUTS on whitened posteriors. One program serves the search, warm-up and draws, for every chain."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.core.keys import Purpose, key_from, keys_from
from jaxepi.core.together import by_kind
from jaxepi.inference.chains import CHUNK, Progress, Record
from jaxepi.inference.lanes import Call, rows_of, with_rows
from jaxepi.inference.posterior.mode import Mode, Rows
from jaxepi.inference.posterior.split_mix import split_mix_key
from jaxepi.inference.posterior.starts import around, starting_points
from jaxepi.inference.posterior.target import SLOTS, Density, Prober, whitened
from jaxepi.inference.posterior.whitening import Whitening, refit

_AVERAGING, _AVERAGE = 5, 1
"""The length of blackjax's state of dual averaging, and where it has the mean log step size."""
_FIRST_STEP_SIZE = 0.5
"""In one dimension. The best one falls as the fourth root of their number (Beskos et al. 2013)."""
_LONGEST_STEP = 0.5
"""A standard normal turns back after a time of pi, which takes seven steps of this length as of any up to 1.

A longer one saves nothing, and is unstable where the posterior is stiffer than at its mode, as low counts make it.
"""
_AFTER_DIVERGENCES = 0.7
_SHRINKAGE = 0.1
"""Dual averaging's gamma. The whitening has set the scale, so it can be gentler than Stan's 0.05."""
_UNSETTLED_PART = 5
"""The first of this many parts of a run is not used to correct the whitening."""
_MOST_REMEMBERED = 1000
_STATISTICS = {
    "lp": float,
    "energy": float,
    "diverging": bool,
    "failed": bool,
    "acceptance_rate": float,
    "n_steps": int,
    "tree_depth": int,
    "step_size": float,
}


def advance(lane: dict[str, Array], member: tuple[Whitening, Density], _: None) -> dict[str, Array]:
    """Probe some points, and then take a chain on from the last of them. A ``target_accept`` of 0 ends the tuning.

    The program holds the gradient once, since a probe is an iteration too: a step of no length from an infinite
    density, which diverges at once. Of its trajectory's two ends, the lower is the true value.
    """
    import blackjax
    from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
    from blackjax.mcmc.hmc import HMCState

    kernel = blackjax.nuts.build_kernel()
    log_density = whitened(*member)
    adapt = dual_averaging_adaptation(lane["target_accept"], gamma=_SHRINKAGE)[1]
    size = lane["points"].shape[1]

    def iterate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, averaging = carry
        probing, last = index < lane["probes"], table[jnp.maximum(index - 1, 0)]
        from_infinity = jnp.hstack([lane["points"][index], jnp.zeros(size), jnp.inf])
        start = jnp.where(probing, from_infinity, last[: 2 * size + 1])
        step_size = jnp.where(probing, 0.0, jnp.exp(averaging[0]))
        state, info = kernel(
            jax.random.fold_in(split_mix_key(lane["key"]), index),
            HMCState(start[:size], start[-1], start[size:-1]),
            log_density,
            step_size,
            jnp.ones(size),
        )
        left, right = info.trajectory_leftmost_state, info.trajectory_rightmost_state
        lowest = jnp.minimum(left.logdensity, right.logdensity)
        gradient = jnp.where(probing, left.logdensity_grad + right.logdensity_grad, state.logdensity_grad)
        statistics = {
            "lp": jnp.where(probing, lowest, state.logdensity),
            "energy": info.energy,
            "diverging": info.is_divergent,
            "failed": ~jnp.isfinite(lowest),
            "acceptance_rate": info.acceptance_rate,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
            "step_size": step_size,
        }
        row = jnp.hstack([state.position, gradient, *(statistics[name] for name in _STATISTICS)])
        adapted = jnp.stack(adapt(DualAveragingAdaptationState(*averaging), info.acceptance_rate))
        tuning = ~probing & (lane["target_accept"] > 0)
        return table.at[index].set(row), jnp.where(tuning, adapted, averaging)

    blank = jnp.zeros((SLOTS, 2 * size + len(_STATISTICS)))
    table, averaging = jax.lax.fori_loop(0, lane["probes"] + lane["iterations"], iterate, (blank, lane["averaging"]))
    return {"table": table, "averaging": averaging}


NUTS = Prober(
    advance,
    {
        "iterations": np.zeros((), int),
        "key": np.zeros(2, np.uint32),
        "averaging": np.zeros(_AVERAGING),
        "target_accept": np.zeros(()),
    },
)


class Nuts:
    """The chains of some series. They can be tuned and run as often as needed, each time from where they stopped."""

    def __init__(self, densities: Sequence[Density], modes: Sequence[Mode], chains: int, seed: int) -> None:
        self._target = around(densities, modes, NUTS, chains)
        self._white = starting_points(self._target, modes, chains, seed)
        self._step_size = np.full(len(modes), _FIRST_STEP_SIZE * self._target.size**-0.25)
        self._randoms = [np.random.default_rng(key_from(seed, Purpose.SAMPLING)) for _ in modes]
        self._history: dict[int, np.ndarray] = {}

    def warm_up(self, iterations: int, target_accept: float, progress: Progress) -> None:
        """Tune every series in three stages."""
        chunks, everyone = -(-iterations // CHUNK), np.arange(self._target.count)
        for stage in filter(None, (chunks // 3, chunks // 3, chunks - 2 * (chunks // 3))):
            self._tune(everyone, stage * CHUNK, np.full(len(everyone), target_accept), progress)

    def shorten_steps(
        self, series: Rows, iterations: int, target_accept: Float[np.ndarray, " row"], progress: Progress
    ) -> None:
        """Tune again after divergences. Those are too rare for the acceptance to show, so steps shorten regardless."""
        longest = _AFTER_DIVERGENCES * self._step_size[series]
        self._tune(series, iterations, target_accept, progress)
        self._step_size[series] = np.minimum(self._step_size[series], longest)

    def run(self, series: Rows, iterations: Int[np.ndarray, " row"], progress: Progress) -> list[Record]:
        """Each series' further iterations."""
        tables, size = self._run(series, iterations, np.zeros(len(series)), progress), self._target.size
        white = tables[..., :size].reshape(len(series), -1, size)
        record = {
            "position": rows_of(self._target.whitening, series).positions(white).reshape(tables[..., :size].shape)
        }
        for column, (name, kind) in enumerate(_STATISTICS.items(), 2 * size):
            record[name] = tables[..., column].astype(kind)
        return [rows_of(record, np.s_[row, :, :length]) for row, length in enumerate(iterations)]

    def _tune(
        self, series: Rows, iterations: int, target_accept: Float[np.ndarray, " row"], progress: Progress
    ) -> None:
        """Correct each series' whitening from all its chains' latest draws, and then tune its step size."""
        if self._history:
            by_kind(self._rewhiten, list(series), lambda own: self._history[own].shape)
        self._run(series, np.full(len(series), iterations), target_accept, progress)

    def _rewhiten(self, series: list[int]) -> list[int]:
        whitening = rows_of(self._target.whitening, series)
        offset, linear = refit(whitening, *np.split(np.stack([self._history[own] for own in series]), 2, axis=-1))
        self._white[series] = linear.solve(self._white[series] - offset[:, None])
        corrected = with_rows(self._target.whitening, series, whitening.composed(offset, linear))
        self._target = self._target.whitened_by(corrected)
        return series

    def _run(
        self, series: Rows, iterations: np.ndarray, target_accept: np.ndarray, progress: Progress
    ) -> Float[np.ndarray, "row chain iteration column"]:
        (_, chains, size), chunks = self._white.shape, -(-iterations // CHUNK)
        keys = np.zeros((len(series), chunks.max(), chains, 2), np.uint32)
        for row, own in enumerate(series):
            keys[row, : chunks[row]] = keys_from(self._randoms[own], chunks[row] * chains).reshape(-1, chains, 2)
        row_of, chain_of = np.divmod(np.arange(len(series) * chains), chains)
        tables = np.zeros((len(row_of), iterations.max(), 2 * size + len(_STATISTICS)))

        def task(call: Call, own: np.ndarray) -> np.ndarray:
            rows, points = row_of[own], np.zeros((len(own), SLOTS, size))
            points[:, 0] = self._white[series[rows], chain_of[own]]
            averaging = _start_averaging(self._step_size[series[rows]])
            for chunk in range(chunks[rows].max()):
                done = chunk * CHUNK
                lengths = np.clip(iterations[rows] - done, 0, CHUNK)
                lanes = {"points": points, "probes": np.ones(len(own), int), "iterations": lengths}
                lanes |= {"key": keys[rows, chunk, chain_of[own]], "target_accept": target_accept[rows]}
                found = call(lanes | {"averaging": averaging})
                tables[own, done : done + lengths.max()] = found["table"][:, 1 : 1 + lengths.max()]
                points[:, 0], averaging = found["table"][np.arange(len(own)), lengths, :size], found["averaging"]
                progress(int(lengths.sum()))
            return averaging[:, _AVERAGE]

        log_step_sizes = self._target.lanes.map(task, series[row_of]).reshape(-1, chains)
        tables = tables.reshape(len(series), chains, *tables.shape[1:])
        self._step_size[series] = np.minimum(np.exp(np.median(log_step_sizes, axis=1)), _LONGEST_STEP)
        self._white[series] = tables[np.arange(len(series)), :, iterations - 1, :size]
        for own, table, length in zip(series, tables, iterations, strict=True):
            settled = slice(max(length // _UNSETTLED_PART, length - _MOST_REMEMBERED), length)
            self._history[own] = np.concatenate(table[:, settled, : 2 * size])
        return tables


def _start_averaging(step_size: Float[np.ndarray, " lane"]) -> Float[np.ndarray, "lane 5"]:
    log_size = np.log(step_size)
    return np.stack([log_size, log_size, np.ones_like(log_size), np.zeros_like(log_size), log_size + np.log(2)], 1)
