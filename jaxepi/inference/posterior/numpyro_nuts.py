"""numpyro's own NUTS and adaptation, on the same whitened posterior: a second opinion."""

from typing import Any

import jax
from jaxtyping import Array
from numpyro.infer import NUTS

from jaxepi.core.keys import Purpose, as_key, key_from
from jaxepi.inference.chains import Chunk, Draws, Progress
from jaxepi.inference.posterior.mode import Mode
from jaxepi.inference.posterior.starts import around, starting_points
from jaxepi.inference.posterior.target import Density, whitened
from jaxepi.inference.posterior.whitening import Whitening


def sample_with_numpyro(
    density: Density,
    mode: Mode,
    *,
    chains: int,
    warmup: int,
    draws: int,
    target_accept: float,
    seed: int,
    progress: Progress,
) -> Draws:
    """Run each chain in one compiled call."""
    (starts,) = starting_points(around([density], [mode]), [mode], chains, seed)
    whole = Chunk(_run_chain, (mode.whitening, density), (warmup, draws, target_accept))
    _, stats = whole.run(
        list(starts), lambda chain, _: key_from(seed, Purpose.SAMPLING, chain), [warmup + draws], progress
    )
    return Draws(stats.pop("position"), stats)


def _run_chain(
    key: Array,
    start: Array,
    whitening: Whitening,
    density: Density,
    warmup: int,
    draws: int,
    target_accept: float,
) -> tuple[Array, dict[str, Array]]:
    log_density = whitened(whitening, density)
    kernel = NUTS(potential_fn=lambda white: -log_density(white), target_accept_prob=target_accept)

    def iterate(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        return state, {
            "position": whitening.position(state.z)[0],
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "acceptance_rate": state.accept_prob,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }

    _, record = jax.lax.scan(iterate, kernel.init(as_key(key), warmup, start), length=warmup + draws)
    return start, {name: values[warmup:] for name, values in record.items()}
