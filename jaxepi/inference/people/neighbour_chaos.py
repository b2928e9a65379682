"""The uncertainty of each person's risk, by polynomial chaos over their strongest contacts (Ubaru et al., 3.1).

The inputs are those contacts' chances of being infected, each distributed as it has been over the days so far. The
output is the person's chance of being infected tomorrow, with all their other contacts held as they are today.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi.core.programs import program
from jaxepi.inference.chaos import Basis, Expansion


class Neighbours(NamedTuple):
    """Each person's strongest contacts on a day. Someone with fewer has themself, at weight 0, for the rest."""

    who: Int[np.ndarray, "person neighbour"]
    weights: Float[np.ndarray, "person neighbour"]

    @staticmethod
    def strongest(
        first: np.ndarray, second: np.ndarray, weight: np.ndarray, spread: Float[np.ndarray, " person"], count: int
    ) -> "Neighbours":
        """From a day's meetings. Of equally strong contacts, those whose risk has the larger ``spread`` come first."""
        people = len(spread)
        # Numbering contacts by their spread spares the sort below a third key.
        by_spread = np.argsort(-spread, kind="stable")
        place = np.argsort(by_spread)
        pairs = first.astype(np.int64) * people + place[second], second.astype(np.int64) * people + place[first]
        keys, row = np.unique(np.concatenate(pairs), return_inverse=True)
        person, other = keys // people, by_spread[keys % people]
        total = np.bincount(row, np.tile(weight, 2), len(keys))
        order = np.lexsort((-total.astype(np.float32), person))
        rank = np.arange(len(order)) - np.searchsorted(person, person)
        who = np.repeat(np.arange(people)[:, None], count, axis=1)
        weights = np.zeros((people, count))
        kept = order[rank < count]
        who[person[kept], rank[rank < count]] = other[kept]
        weights[person[kept], rank[rank < count]] = total[kept]
        return Neighbours(who, weights)


class Response(NamedTuple):
    """Tomorrow's risk, ``1 - (1 - risk) * exp(-gain @ (inputs - today))``: contacts scale the chance of escape."""

    risk: Float[Array, "*person"]
    gain: Float[ArrayLike, "*person neighbour"]
    today: Float[Array, "*person neighbour"]

    def __call__(self, inputs: Float[Array, " neighbour"]) -> Array:
        return jnp.clip(1 - (1 - self.risk) * jnp.exp(-jnp.sum(self.gain * (inputs - self.today))), 0, 1)


@program(2)
def expand_responses(responses: Response, histories: Float[Array, "person day neighbour"], degree: int) -> Expansion:
    """An expansion for every person at once."""

    def one(person: Any) -> Expansion:
        return Expansion.by_collocation(person[0], Basis.from_samples(person[1], degree))

    return jax.lax.map(one, (responses, histories), batch_size=min(len(histories), 250))
