"""The uncertainty of each person's risk, by polynomial chaos over their strongest contacts (Ubaru et al., 3.1).

The inputs are those contacts' chances of being infected before today's evidence, each distributed as it has been over
the days so far. The output is the person's chance of being infected tomorrow: the contacts take in today's tests and
symptoms, and the graph model then runs the person's day. The same evidence updates the expansion.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi.compilation.programs import program
from jaxepi.core.disease import Disease
from jaxepi.inference.chaos import Basis, Expansion
from jaxepi.models.flows import People, Rates
from jaxepi.models.people.chains import forward_step, transitions
from jaxepi.models.people.diffusion import diffuse_alone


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
    """A person's place in the graph today. A channel is a contagion, or under diffusion a compartment.

    Attributes:
        rates: The person's own.
        state: Their chances today.
        received: What all their contacts send along each channel, if those who are inputs are not infected.
        drift: How much that grows over the day.
        gain: How much more each of the inputs sends if infected.
        ratio: How much likelier each one's evidence today is, if they are infected.
        history: Each one's chance of being infected, before each day's evidence.
    """

    rates: Rates
    state: Float[ArrayLike, "*person compartment"]
    received: Float[ArrayLike, "*person channel"]
    drift: Float[ArrayLike, "*person channel"]
    gain: Float[ArrayLike, "*person neighbour channel"]
    ratio: Float[ArrayLike, "*person neighbour"]
    history: Float[ArrayLike, "*person day neighbour"]

    def likelihoods(self, inputs: Float[Array, "*point neighbour"]) -> Float[Array, "*point neighbour"]:
        """Of each contact's evidence."""
        return 1 + inputs.clip(0, 1) * (jnp.broadcast_to(self.ratio, inputs.shape) - 1)


class GraphModel(eqx.Module):
    """The mean-field model, or with ``diffusion`` coefficients that of Ubaru et al., as in ``diffuse_alone``."""

    disease: Disease = eqx.field(static=True)
    diffusion: Float[ArrayLike, " compartment"] | None = None
    steps: Int[ArrayLike, ""] = 1
    strides: int = eqx.field(static=True, default=1)

    def risk(self, person: Response, inputs: Float[Array, " neighbour"]) -> Float[Array, ""]:
        """One person's chance of being infected tomorrow."""
        disease = self.disease
        state = tuple(jnp.asarray(person.state))
        gain = jnp.asarray(person.gain)
        informed = inputs.clip(0, 1) * person.ratio / person.likelihoods(inputs)

        def received(time: Any) -> People:
            rest = jnp.asarray(person.received + time * person.drift)
            return tuple(sum(map(jnp.multiply, informed, gains), own) for own, gains in zip(rest, gain.T, strict=True))

        if self.diffusion is None:
            later: People = forward_step(transitions(disease, person.rates, received(0)), state)
        else:
            # Each contact's chances add up to 1, so what they send adds up to the weighted degree.
            degree = jnp.sum(jnp.asarray(person.received))
            diffusion = jnp.asarray(self.diffusion)
            later = diffuse_alone(
                disease,
                person.rates,
                diffusion,
                state=state,
                inflow=received,
                degree=degree,
                steps=self.steps,
                strides=self.strides,
            )
        return sum((later[index] for index in disease.indices(disease.infected)), 0 * later[0])

    def expansion(self, person: Response, degree: int) -> Expansion:
        """Of that chance."""
        basis = Basis.from_samples(jnp.asarray(person.history), degree)
        return Expansion.by_collocation(lambda inputs: self.risk(person, inputs), basis)


class RiskMoments(NamedTuple):
    """What each person's expansion says of their chance of being infected tomorrow.

    Attributes:
        predicted: Its value at the contacts' chances today.
        mean: Its mean, given the contacts' evidence today.
        variance: Likewise.
    """

    predicted: Float[Array, " person"]
    mean: Float[Array, " person"]
    variance: Float[Array, " person"]


_BATCH = 50


@program(2)
def expand_responses(model: GraphModel, responses: Response, degree: int) -> Expansion:
    """An expansion for every person at once."""
    batch = min(np.shape(responses.state)[0], _BATCH)
    return jax.lax.map(lambda person: model.expansion(person, degree), responses, batch_size=batch)


@program(2)
def update_responses(model: GraphModel, responses: Response, degree: int) -> RiskMoments:
    """Expand each person's risk, and update the expansion on their contacts' evidence."""

    def one(person: Response) -> RiskMoments:
        expansion = model.expansion(person, degree)
        moments = expansion.updated(lambda points: jnp.prod(person.likelihoods(points), axis=1), None, of_inputs=True)
        return RiskMoments(expansion(jnp.asarray(person.history)[-1:])[0], *moments)

    return jax.lax.map(one, responses, batch_size=min(np.shape(responses.state)[0], _BATCH))
