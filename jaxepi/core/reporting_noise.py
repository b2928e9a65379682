"""A distribution of the user's own around each expected report."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpyro.distributions as dist
from numpyro.distributions import Distribution

from jaxepi.core.errors import InputError, unknown_name
from jaxepi.core.formula import Formula

EXPECTED = "expected"


@dataclass(frozen=True, init=False)
class ReportingNoise:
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
        for key in formulas.keys() - set(accepted):
            raise unknown_name(f"argument of {name}", key, sorted(accepted), "noise")

    def around(self, values: Mapping[str, Any]) -> Distribution:
        """The distribution, given ``expected`` and the parameters that it reads."""
        arguments = {key: formula.evaluate(values) for key, formula in self.arguments}
        return arguments[""] if self.distribution is None else getattr(dist, self.distribution)(**arguments)

    def __str__(self) -> str:
        arguments = ", ".join(f"{key} {formula}".strip() for key, formula in self.arguments)
        return (f"{self.distribution}({arguments})" if self.distribution else arguments) + ", rounded" * self.rounded


def _as_formula(value: Any) -> Formula:
    return value if isinstance(value, Formula) else Formula(repr(float(value)) if isinstance(value, Real) else value)
