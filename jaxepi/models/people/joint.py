"""The unknowns of a model of people, as a numpyro prior."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi.core.disease import Disease
from jaxepi.core.person_parts import EFFICACY, SUSCEPTIBILITY, TESTED_ANYWAY, TESTED_IF_ILL, ill_compartments
from jaxepi.models.flows import Rates, members
from jaxepi.models.parameters import Known, Run, Value
from jaxepi.models.people.chains import Parameters
from jaxepi.models.people.evidence import STRAY

Shared = tuple[tuple[int, ...], ...]
"""For each of several values, the compartments to which it applies."""


ASKED, ILL_AT_FIRST = "asked", "ill at first"


class ByGroup(Value):
    """A value for each group, handed to its members."""

    value: Value
    group_of: Int[ArrayLike, " person"]

    def __call__(self, run: Run) -> Float[Array, " person"]:
        return self.value(run)[self.group_of]

    def fixed_at(self, value: Array) -> Value:
        for_everyone = value.shape in ((), jnp.shape(self.group_of))
        return Known(value) if for_everyone else ByGroup(Known(value), self.group_of)


class PeopleJoint(eqx.Module):
    """Every parameter of a model of people. ``disease`` has its person-level names.

    Attributes:
        initial: Chances on day 0, each split evenly among its ``initial_in``. The rest are susceptible.
        symptoms: For each symptom, its chances, each shared by its ``symptoms_in``. Elsewhere it never shows.
        assays: For each kind of test, its sensitivity and specificity.
        signs: Records that count like more symptoms: ``ASKED``, being tested singly, and ``ILL_AT_FIRST``.
        protection: The share of each person's hazard that is averted, which any ``efficacy`` multiplies.
    """

    disease: Disease = eqx.field(static=True)
    people: int = eqx.field(static=True)
    rates: dict[str, Value]
    initial: tuple[Value, ...]
    initial_in: Shared = eqx.field(static=True)
    symptoms: tuple[tuple[Value, ...], ...]
    symptoms_in: tuple[Shared, ...] = eqx.field(static=True)
    assays: tuple[tuple[Value, Value], ...]
    diffusion: tuple[Value, ...]
    signs: tuple[str, ...] = eqx.field(static=True)
    protection: Float[ArrayLike, " person"] | None

    def sample_setting(self) -> Parameters:
        """Sample every unknown."""
        count = len(self.disease.compartments)
        run = Run(1)
        rates = {name: value(run) for name, value in sorted(self.rates.items())}
        initial = jnp.zeros((count, self.people))
        for value, compartments in zip(self.initial, self.initial_in, strict=True):
            initial += (
                np.isin(range(count), compartments)[:, None] * jnp.reshape(value(run), (1, -1)) / len(compartments)
            )
        if self.protection is not None:
            rates[SUSCEPTIBILITY] = 1 - jnp.asarray(self.protection) * rates.get(EFFICACY, 1.0)
        # Chances that add up to more than 1 are scaled down.
        initial /= jnp.maximum(jnp.sum(initial, axis=0, keepdims=True), 1)
        initial = initial.at[self.disease.index(self.disease.susceptible)].add(
            jnp.maximum(1 - jnp.sum(initial, axis=0), 0)
        )
        symptoms = [
            sum(
                (value(run) * np.isin(range(count), where) for value, where in zip(values, shared, strict=True)),
                jnp.zeros(count),
            )
            for values, shared in zip(self.symptoms, self.symptoms_in, strict=True)
        ]
        symptoms += [self._chances_of(sign, rates) for sign in self.signs]
        accuracy = jnp.array([[value(run) for value in assay] for assay in self.assays])
        diffusion = jnp.array([value(run) for value in self.diffusion])
        return Parameters(
            rates, initial, jnp.array(symptoms).reshape(-1, count), accuracy[:, 0], 1 - accuracy[:, 1], diffusion
        )

    def _chances_of(self, sign: str, rates: Rates) -> Float[Array, " compartment"]:
        ill = members(self.disease, ill_compartments(self.disease))
        if sign == ILL_AT_FIRST:
            return jnp.where(ill, 1.0, STRAY)
        return 1 - (1 - rates[TESTED_ANYWAY]) * (1 - rates[TESTED_IF_ILL] * ill)
