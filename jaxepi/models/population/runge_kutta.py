"""The ODE as diffrax takes it, and a plain solver for it."""

from typing import Any, ClassVar

import diffrax
import jax

from jaxepi.models.population.epidemic import Epidemic
from jaxepi.models.population.hazards import vector_field


class RungeKutta4(diffrax.AbstractSolver):
    """The classical fourth-order method. Without error estimates or dense output it is quick to compile."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any) -> Any:
        width = t1 - t0

        def derivative(fraction: float, previous: Any) -> Any:
            probe = jax.tree.map(lambda y, k: y + fraction * width * k, y0, previous)
            return self.func(terms, t0 + fraction * width, probe, args)

        k1 = self.func(terms, t0, y0, args)
        k2 = derivative(0.5, k1)
        k3 = derivative(0.5, k2)
        k4 = derivative(1.0, k3)
        y1 = jax.tree.map(lambda y, a, b, c, d: y + width / 6 * (a + d + 2 * (b + c)), y0, k1, k2, k3, k4)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def drift_term(epidemic: Epidemic) -> diffrax.ODETerm:
    """The vector field on a ``Tally``. Its ``args`` are the day's row of ``Epidemic.daily_rates``."""
    return diffrax.ODETerm(vector_field(epidemic))
