"""The two deterministic engines for people behind one face, and their likelihood as a numpyro model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array

from jaxepi.core.errors import InputError
from jaxepi.inference.people.mean_field import Beliefs, filter_people
from jaxepi.models.people.arrays import PeopleArrays
from jaxepi.models.people.chains import Parameters
from jaxepi.models.people.diffusion import diffuse_day, normalised
from jaxepi.models.people.evidence import weigh


class RiskModel(eqx.Module):
    """The mean-field model, or with ``diffusing`` that of Ubaru et al., by Euler ``steps`` or else diffrax."""

    arrays: PeopleArrays
    diffusing: bool = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.diffusing and self.arrays.evidence.onsets is not None:
            raise InputError("Diffusion cannot take onsets, since it follows no one's moves. Use gibbs or mean-field.")

    def sample_setting(self) -> Parameters:
        """Sample every unknown."""
        return self.arrays.joint.sample_setting()

    def filter(self, parameters: Parameters) -> Beliefs:
        """Run forward, taking in each day's evidence by Bayes' rule."""
        disease, around, evidence = self.arrays.joint.disease, self.arrays.around, self.arrays.evidence
        if not self.diffusing:
            return filter_people(disease, parameters, around, evidence)

        def one_day(predicted: Array, day: Array) -> tuple[Array, tuple[Array, ...]]:
            seen, log_likelihood, impossible = weigh(evidence, parameters, day, tuple(predicted))
            belief = normalised(predicted * seen)
            following = diffuse_day(disease, parameters, around, day, belief, self.steps)
            return following, (belief, predicted, log_likelihood, impossible)

        tomorrow, days = jax.lax.scan(
            jax.checkpoint(one_day, prevent_cse=False), parameters.initial, jnp.arange(around.days)
        )
        return Beliefs(days[0], days[1], tomorrow, jnp.sum(days[2]), days[3])

    def __call__(self) -> None:
        parameters = self.sample_setting()
        informative = jnp.all(parameters.false_positive < parameters.sensitivity)
        numpyro.factor("evidence", jnp.where(informative, self.filter(parameters).log_likelihood, -jnp.inf))
