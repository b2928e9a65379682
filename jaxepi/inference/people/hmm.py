"""Forward-backward and Viterbi for many hidden Markov chains at once, with the chains on the last axis.

``moves`` holds the transitions that are possible. Each is a scalar, a ``(person,)`` array, or a ``(day, person)``
array whose row t leads from day t to the next. ``likelihoods`` has one ``(day, person)`` array per state, with 1
where nothing was seen, so chains of different lengths share a batch. Probabilities are rescaled every day.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxepi.models.people.chains import Transitions, backward_step, forward_step

ByState = Sequence[Float[Array, "day person"]]


class Smoothed(NamedTuple):
    """The result of forward-backward.

    Attributes:
        probabilities: Of each state on each day, given all of a chain's observations.
        scales: The probability of each day's observation given the earlier ones; 0 where it is impossible.
        filtered: As ``probabilities``, given the observations so far.
        ahead: The likelihood of this day's and all later observations, over their probability.
    """

    probabilities: ByState
    scales: Float[Array, "day person"]
    filtered: ByState
    ahead: ByState

    @property
    def log_likelihood(self) -> Float[Array, " person"]:
        return jnp.sum(jnp.log(self.scales), axis=0)

    def expected_moves(self, moves: Transitions) -> Transitions:
        """The chance that each move was made from each day but the last (Han et al., equation 4.2b)."""
        return {
            (a, b): self.filtered[a][:-1] * (chance[:-1] if jnp.ndim(chance) == 2 else chance) * self.ahead[b][1:]
            for (a, b), chance in moves.items()
        }


def forward(
    initial: Sequence[Any], moves: Transitions, likelihoods: ByState
) -> tuple[ByState, Float[Array, "day person"]]:
    """The filtered probabilities and the scales. After an impossible day, a chain goes on as if it had seen nothing."""

    def one_day(predicted: list[Array], day: Any) -> tuple[list[Array], Any]:
        seen, today = day
        joint = [chance * likelihood for chance, likelihood in zip(predicted, seen, strict=True)]
        scale = sum(joint[1:], joint[0])
        inverse = 1 / jnp.where(scale > 0, scale, 1)
        filtered = [jnp.where(scale > 0, new * inverse, old) for new, old in zip(joint, predicted, strict=True)]
        return forward_step(moves | today, filtered), (filtered, scale)

    first = [chance + 0 * likelihoods[0][0] for chance in initial]
    return jax.lax.scan(one_day, first, (list(likelihoods), _daily(moves)))[1]


def forward_backward(initial: Sequence[Any], moves: Transitions, likelihoods: ByState) -> Smoothed:
    """Smooth every chain."""
    filtered, scales = forward(initial, moves, likelihoods)

    def one_day(later: list[Array], day: Any) -> tuple[list[Array], Any]:
        seen, today, now, scale, is_last = day
        future = [jnp.where(is_last, 1, value) for value in backward_step(moves | today, later)]
        inverse = 1 / jnp.where(scale > 0, scale, 1)
        # A state that the past rules out could otherwise overflow on a long run of evidence in its favour.
        ahead = [
            jnp.where(p > 0, jnp.minimum(x * y * inverse, jnp.finfo(scale.dtype).max / 8), 0)
            for p, x, y in zip(now, future, seen, strict=True)
        ]
        return ahead, ([p * x for p, x in zip(now, future, strict=True)], ahead)

    last = jnp.arange(len(scales)) == len(scales) - 1
    start = [jnp.ones_like(scales[0]) for _ in filtered]
    probabilities, ahead = jax.lax.scan(
        one_day, start, (list(likelihoods), _daily(moves), filtered, scales, last), reverse=True
    )[1]
    return Smoothed(probabilities, scales, filtered, ahead)


def viterbi(
    initial: Sequence[Any], moves: Transitions, likelihoods: ByState
) -> tuple[Int[Array, "day person"], Int[Array, "day person"]]:
    """The likeliest whole path, and the likeliest end of a path on each day, which need not join up."""
    count = len(likelihoods)

    def one_day(scores: Array, day: Any) -> tuple[Array, Any]:
        seen, today = day
        scores = scores + jnp.log(jnp.stack(seen))
        scores = scores - jnp.max(scores, axis=0, keepdims=True)
        logs = {route: jnp.log(chance) for route, chance in (moves | today).items()}
        options = jnp.stack(
            [jnp.stack([scores[a] + logs.get((a, b), -jnp.inf) for a in range(count)]) for b in range(count)]
        )
        pointers = jnp.argmax(options, axis=1)
        end = jnp.argmax(scores, axis=0)
        return jnp.max(options, axis=1), (pointers.astype(jnp.int8), end.astype(jnp.int8))

    def step_back(later: Array, pointers: Array) -> tuple[Array, Array]:
        state = jnp.take_along_axis(pointers, later[None].astype(int), axis=0)[0]
        return state, state

    first = jnp.log(jnp.stack([chance + 0 * likelihoods[0][0] for chance in initial]))
    pointers, ends = jax.lax.scan(one_day, first, (list(likelihoods), _daily(moves)))[1]
    return jnp.concatenate([jax.lax.scan(step_back, ends[-1], pointers[:-1], reverse=True)[1], ends[-1:]]), ends


def _daily(moves: Transitions) -> Transitions:
    return {route: chance for route, chance in moves.items() if jnp.ndim(chance) == 2}
