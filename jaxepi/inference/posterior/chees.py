"""blackjax's ChEES on whitened posteriors: Hamiltonian chains in step, which learn their trajectory's length together.

Under ``vmap``, every chain of NUTS waits for the longest trajectory. These never wait, which suits an accelerator.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.core.errors import InputError
from jaxepi.core.keys import Purpose, as_key, key_from, keys_from
from jaxepi.inference.chains import CHUNK, Progress, Record
from jaxepi.inference.lanes import Lanes, rows_of
from jaxepi.inference.posterior.mode import Mode
from jaxepi.inference.posterior.starts import around, starting_points
from jaxepi.inference.posterior.target import Density, whitened
from jaxepi.inference.posterior.whitening import Whitening

_FEWEST_CHAINS = 2
_FIRST_STEP_SIZE = 0.1
_LEARNING_RATE = 0.1
_MOST_STEPS = 1024


class CheesChains:
    """As ``Nuts``. A lane is all the chains of one series."""

    def __init__(self, densities: Sequence[Density], modes: Sequence[Mode], chains: int, seed: int) -> None:
        if chains < _FEWEST_CHAINS:
            raise InputError("ChEES tunes its chains by one another, so it needs many. Try chains=64.")
        target = around(densities, modes)
        self._members = target.whitening, target.densities
        self._sampling = Lanes(_sample, self._members)
        self._white = starting_points(target, modes, chains, seed)
        self._step_size = np.full(len(modes), _FIRST_STEP_SIZE)
        self._duration = np.zeros(len(modes))
        self._randoms = [np.random.default_rng(key_from(seed, Purpose.SAMPLING)) for _ in modes]

    def warm_up(self, iterations: int, target_accept: float, progress: Progress) -> None:
        """Learn the step size and the trajectory's length."""
        everyone = np.arange(len(self._white))
        lanes = {"white": self._white, "key": self._keys(everyone)}
        learning = Lanes(_learn, self._members, static=(iterations, target_accept))
        found = learning.map(lambda call, own: call(rows_of(lanes, own)), everyone)
        self._white = np.array(found["white"])
        self._step_size = np.array(found["step_size"])
        self._duration = found["steps"] * self._step_size
        progress(iterations * self._white[..., 0].size)

    def shorten_steps(self, series: np.ndarray, iterations: int, target_accept: np.ndarray, progress: Progress) -> None:
        """Halve the step, and keep the trajectory's length."""
        self._step_size[series] /= 2
        self.run(series, np.full(len(series), iterations), progress)

    def run(self, series: np.ndarray, iterations: np.ndarray, progress: Progress) -> list[Record]:
        """Each series' further iterations."""
        chunks: list[list[Record]] = [[] for _ in series]
        for done in range(0, iterations.max(), CHUNK):
            rows = np.flatnonzero(iterations > done)
            for row, record in zip(rows, self._chunk(series[rows]), strict=True):
                chunks[row].append(rows_of(record, np.s_[:, : iterations[row] - done]))
                progress(chunks[row][-1]["lp"].size)
        return [jax.tree.map(lambda *parts: np.hstack(parts), *own) for own in chunks]

    def _chunk(self, series: np.ndarray) -> list[Record]:
        steps = np.minimum(self._duration / self._step_size, _MOST_STEPS)
        lanes = rows_of({"white": self._white, "step_size": self._step_size, "steps": steps}, series)
        lanes["key"] = self._keys(series)
        found = self._sampling.map(lambda call, own: call(rows_of(lanes, own)), series)
        white = found.pop("white")
        self._white[series] = white[:, :, -1]
        positions = rows_of(self._members[0], series).positions(white.reshape(len(series), -1, white.shape[-1]))
        return [rows_of(found | {"position": positions.reshape(white.shape)}, row) for row in range(len(series))]

    def _keys(self, series: np.ndarray) -> np.ndarray:
        return np.concatenate([keys_from(self._randoms[own], 1) for own in series])


def _learn(
    lane: dict[str, Array], member: tuple[Whitening, Density], _: None, iterations: int, target_accept: float
) -> dict[str, Array]:
    import blackjax
    import optax

    adaptation = blackjax.chees_adaptation(whitened(*member), len(lane["white"]), target_acceptance_rate=target_accept)
    adam = optax.adam(_LEARNING_RATE, b1=0.0, b2=0.95)
    (states, learnt), _ = adaptation.run(as_key(lane["key"]), lane["white"], _FIRST_STEP_SIZE, adam, iterations)
    # Lengths are jittered uniformly, so the longest is twice the mean.
    arguments = learnt.get("integration_steps_params", ())
    lengths = jax.vmap(lambda index: learnt["integration_steps_fn"](index, *arguments))(jnp.arange(64))
    return {"white": states.position, "step_size": learnt["step_size"], "steps": 2.0 * jnp.mean(lengths) - 1}


def _sample(lane: dict[str, Array], member: tuple[Whitening, Density], _: None) -> dict[str, Array]:
    import blackjax

    kernel = blackjax.hmc.build_kernel()
    log_density = whitened(*member)
    chains, size = lane["white"].shape

    def iterate(states: Any, key: Array) -> tuple[Any, dict[str, Array]]:
        length_key, chain_key = jax.random.split(key)
        steps = jnp.ceil(jax.random.uniform(length_key) * lane["steps"]).astype(int).clip(1)

        def one(key: Array, state: Any) -> tuple[Any, Any]:
            return kernel(key, state, log_density, lane["step_size"], jnp.ones(size), steps)

        states, info = jax.vmap(one)(jax.random.split(chain_key, chains), states)
        return states, {
            "white": states.position,
            "lp": states.logdensity,
            "energy": info.energy,
            "diverging": info.is_divergent,
            "failed": ~jnp.isfinite(info.proposal.logdensity),
            "acceptance_rate": info.acceptance_rate,
            "n_steps": jnp.full(chains, steps),
            "step_size": jnp.full(chains, lane["step_size"]),
        }

    first = jax.vmap(lambda white: blackjax.hmc.init(white, log_density))(lane["white"])
    _, record = jax.lax.scan(iterate, first, jax.random.split(as_key(lane["key"]), CHUNK))
    return {name: jnp.swapaxes(values, 0, 1) for name, values in record.items()}
