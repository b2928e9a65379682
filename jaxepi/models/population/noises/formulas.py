"""Any numpyro distribution as a noise, with formulas for its arguments."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.formula import EXPECTED, Formula, as_it_is_now
from jaxepi.core.parts import altered, names_read
from jaxepi.models.population.noises.base import Expectation, Noise

_RESOLVED = 1000
"""A difference of probabilities is trusted if it is this many rounding errors or more."""


@dataclass(frozen=True, init=False)
class ReportingNoise(Noise):
    """Any numpyro distribution around the expected report: ``ReportingNoise("Normal", loc="expected", scale="sd")``.

    Args:
        distribution: Its name in ``numpyro.distributions``. Or a function that returns it, and whose arguments are
            ``expected`` and parameters of the model; a file cannot hold that.
        rounded: Whether a report is the draw rounded to a whole number of 0 or more.
        **arguments: The distribution's own: numbers, or formulas that read ``expected`` and constant parameters.
    """

    distribution: str | None
    rounded: bool
    arguments: tuple[tuple[str, Formula], ...]

    tag = "distribution"
    settings = ("distribution", "rounded", "arguments")

    def __init__(
        self, distribution: str | Callable[..., Any], *, rounded: bool = False, **arguments: str | float | Formula
    ) -> None:
        name = getattr(distribution, "__name__", distribution)
        families = [family for family in dist.__all__ if family[0].isupper()]
        named = name in families and (isinstance(distribution, str) or distribution is getattr(dist, str(name)))
        if not named and (arguments or not callable(distribution)):
            raise unknown_name("numpyro distribution", name, families, "noise")
        formulas = {key: _as_formula(value) for key, value in arguments.items()}
        given = tuple(formulas.items()) if named else (("", Formula(distribution)),)
        vars(self).update(distribution=name if named else None, rounded=bool(rounded), arguments=given)
        if not any(EXPECTED in formula.names for _, formula in given):
            raise InputError("The noise must read the expected report, which is called expected.")
        accepted = inspect.signature(getattr(dist, str(name))).parameters.keys() - {"validate_args"} if named else ()
        unknown = sorted(formulas.keys() - set(accepted), key=str)
        if unknown:
            raise unknown_name(f"argument of {name}", unknown[0], sorted(accepted), "noise")

    def around(self, values: Mapping[str, Any]) -> Distribution:
        """The distribution, given ``expected`` and the parameters that it reads."""
        arguments = {key: formula.evaluate(values) for key, formula in self.arguments}
        return arguments[""] if self.distribution is None else getattr(dist, self.distribution)(**arguments)

    def build(self, slot: Any) -> Noise:
        constants = {name: slot.named_constant(name) for name in names_read(self) if name != EXPECTED}
        frozen = tuple((key, as_it_is_now(formula)) for key, formula in self.arguments)
        return _WithConstants(altered(self, arguments=frozen), constants)

    def report_distribution(self, expected: Expectation) -> Distribution:
        """With every parameter that it reads at 1. In a model, they have their own values."""
        return _WithConstants(self, dict.fromkeys(names_read(self), 1.0)).report_distribution(expected)

    def describe(self) -> str:
        return str(self)

    def names_read(self) -> tuple[str, ...]:
        return names_read([formula for _, formula in self.arguments])

    def as_arguments(self) -> dict[str, Any]:
        expressions = {key: formula.expression for key, formula in self.arguments}
        return {"distribution": self.distribution, "rounded": self.rounded, "arguments": expressions}

    @classmethod
    def to_table(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        return {"distribution": arguments["distribution"], "rounded": arguments["rounded"], **arguments["arguments"]}

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> dict[str, Any]:
        given = {key: value.get("formula") if isinstance(value, Mapping) else value for key, value in table.items()}
        return {key: value if key in cls.settings else {"formula": _text(value)} for key, value in given.items()}

    def __str__(self) -> str:
        arguments = ", ".join(f"{key} {formula}".strip() for key, formula in self.arguments)
        text = f"{self.distribution}({arguments})" if self.distribution else arguments
        return f"{text}, rounded" if self.rounded else text


@dataclass(frozen=True)
class _WithConstants(Noise):
    """A noise of formulas, with the model's parameters that they read."""

    formulas: ReportingNoise
    constants: dict[str, Any]

    settings = ("formulas",)

    def report_distribution(self, expected: Expectation) -> Distribution:
        constants = {name: jnp.broadcast_to(value, jnp.shape(expected.mean)) for name, value in self.constants.items()}
        around = self.formulas.around(constants | {EXPECTED: expected.mean})
        return _Rounded(around) if self.formulas.rounded else around


class _Rounded(Distribution):
    """Draws of ``base_dist``, rounded to whole numbers of 0 or more."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("base_dist",)
    support = dist.constraints.nonnegative_integer

    def __init__(self, base_dist: Distribution) -> None:
        self.base_dist = base_dist
        super().__init__(batch_shape=base_dist.batch_shape, validate_args=False)

    @property
    def variance(self) -> jax.Array:
        return self.base_dist.variance

    def log_prob(self, value: jax.Array) -> jax.Array:
        below = jnp.where(value > 0, self.base_dist.cdf(jnp.maximum(value - 0.5, 0.5)), 0)
        mass = self.base_dist.cdf(value + 0.5) - below
        # Far in a tail that difference is all rounding error, and the density stands in.
        resolved = mass > _RESOLVED * jnp.finfo(mass.dtype).eps
        return jnp.where(resolved, jnp.log(jnp.where(resolved, mass, 1)), self.base_dist.log_prob(value))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return jnp.maximum(jnp.round(self.base_dist.sample(key, sample_shape)), 0).astype(int)


def _as_formula(value: Any) -> Formula:
    return value if isinstance(value, Formula) else Formula(_text(value))


def _text(value: Any) -> Any:
    return repr(float(value)) if isinstance(value, Real) else value
