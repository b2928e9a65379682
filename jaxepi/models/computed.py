"""Values that follow from others: by a formula, or by pooling."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxepi.core.errors import InputError
from jaxepi.core.formula import TIME, Formula
from jaxepi.models.parameters import LATENT, REPORTED, Limits, Run, TimeCourse, Value, has_groups, violation

_LINKS: dict[str, tuple[Any, Any]] = {
    "log": (jnp.log, jnp.exp),
    "logit": (jax.scipy.special.logit, jax.nn.sigmoid),
    "identity": (jnp.asarray, jnp.asarray),
}


class Computed(Value):
    """A formula. A ``live`` one changes within a day, or with the state, so it is left for the engine to work out."""

    name: str = eqx.field(static=True)
    formula: Formula = eqx.field(static=True)
    limits: Limits = eqx.field(static=True)
    live: bool = eqx.field(static=True)
    shared: bool = eqx.field(static=True, default=False)

    def course(self, run: Run) -> TimeCourse:
        if not self.live:
            read = {name: run.course(name) for name in self.formula.names}
            value = self._checked(run, self.formula.evaluate({name: course.value for name, course in read.items()}))
            by_group = any(course.by_group for course in read.values()) or (has_groups(value) and not read)
            return TimeCourse(value if value.ndim == 2 else numpyro.deterministic(self.name, value), by_group)
        read = {name: run.course(name) for name in self.formula.names if name in run.named}
        by_group = any(course.by_group for course in read.values()) or bool({*self.formula.names} - {*read, TIME})
        return TimeCourse(jnp.ones(()), by_group, formula=(self.formula, self.limits))

    def __call__(self, run: Run) -> Array:
        course = self.course(run)
        return self._checked(run, run.at_noon(course)) if self.live else course.value

    def _checked(self, run: Run, value: Array) -> Array:
        value = jnp.asarray(value, float)
        if self.shared and has_groups(value):
            raise InputError(f"{self.name} needs one value, but its formula gives one for each group.")
        run.violations[self.name] = violation(value, self.limits)
        return value


class PartlyPooled(Value):
    """``link(value) ~ Normal(link(centre), spread)`` in each group.

    The linked values are sampled themselves, and not as offsets, so the whitening can centre each as its data warrant.
    """

    name: str = eqx.field(static=True)
    centre: Value
    spread: Value
    groups: int = eqx.field(static=True)
    link: str = eqx.field(static=True)

    def __call__(self, run: Run) -> Float[Array, "*day group"]:
        link, inverse = _LINKS[self.link]
        centre = link(self.centre.at_start(run))
        prior = dist.Normal(centre, self.spread.at_start(run), validate_args=False).expand((self.groups,))
        linked = numpyro.sample(f"{self.name}_linked", prior, infer={REPORTED: False, LATENT: True})
        value = numpyro.deterministic(self.name, inverse(linked))
        # A scenario on what the centre reads moves every group with it.
        return value if run.usual is run else inverse(linked[None] + jnp.atleast_2d(link(self.centre(run))) - centre)


def has_formulas(tree: Any) -> bool:
    """Whether a model, or a part of one, has a formula."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Computed))
    return any(isinstance(part, Computed) for part in parts)
