"""The deterministic engine: ``dX/dt = inflows - outflows``, with ``flow = hazard * source``.

Both solvers work one day at a time. They therefore land on every step in a rate, and they integrate each
day's flows from zero, so incidence keeps its relative accuracy long after an epidemic has burnt out.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxepi.models.flows import People, Rates, at_source, net_change
from jaxepi.models.population.epidemic import Epidemic, Trajectory
from jaxepi.models.population.hazards import exposure_in, hazards

# The solved quantity: people in each compartment, and people moved along each edge so far today.
Tally = tuple[People, People]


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

        def slope(fraction: float, previous: Any) -> Any:
            probe = jax.tree.map(lambda y, k: y + fraction * width * k, y0, previous)
            return self.func(terms, t0 + fraction * width, probe, args)

        k1 = self.func(terms, t0, y0, args)
        k2 = slope(0.5, k1)
        k3 = slope(0.5, k2)
        k4 = slope(1.0, k3)
        y1 = jax.tree.map(lambda y, a, b, c, d: y + width / 6 * (a + d + 2 * (b + c)), y0, k1, k2, k3, k4)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def drift_term(epidemic: Epidemic) -> diffrax.ODETerm:
    """The vector field on a ``Tally``. Its ``args`` are the day's row of ``Epidemic.daily_rates``."""
    disease, exposure = epidemic.disease, exposure_in(epidemic)

    def vector_field(time: Any, tally: Tally, today: Rates) -> Tally:
        state = tally[0]
        per_edge = hazards(epidemic, epidemic.rates_at(time, today, state), state, exposure)
        flows = tuple(hazard * at_source(edge, state) for edge, hazard in zip(disease.edges, per_edge, strict=True))
        return net_change(disease, flows), flows

    return diffrax.ODETerm(vector_field)


def solve_on_grid(epidemic: Epidemic, steps_per_day: int | Int[ArrayLike, ""] = 1) -> Trajectory:
    """Solve ``dX/dt = inflows - outflows``, with ``flow = hazard * source``, in fixed fourth-order steps.

    This is the fast choice inside a sampler. ``ok`` is false if the steps were so long that a count turned negative.
    A traced ``steps_per_day`` saves recompiling but rules out reverse-mode gradients.

    >>> people, rates = jnp.array([[990.0], [10], [0]]), {"beta": 0.5, "gamma": 0.2}
    >>> epidemic = je.kernels.Epidemic(je.catalogue.sir(), people, rates, days=100)
    >>> round(float(je.kernels.solve_on_grid(epidemic).states[-1, 2, 0]))
    894
    """
    epidemic = replace(epidemic, stepping=None)
    term, solver = drift_term(epidemic), RungeKutta4()

    def one_day(start: Array, tally: Tally, today: Rates) -> tuple[Tally, Bool[Array, ""]]:
        def one_step(index: Any, tally: Tally) -> Tally:
            begin = start + index / steps_per_day
            end = start + (index + 1) / steps_per_day
            return solver.step(term, begin, end, tally, today, None, False)[0]

        if isinstance(steps_per_day, int) and steps_per_day == 1:
            return one_step(0, tally), jnp.array(True)
        return jax.lax.fori_loop(0, steps_per_day, one_step, tally), jnp.array(True)

    states, flows, _ = run_days(epidemic, jax.checkpoint(one_day, prevent_cse=False))
    return Trajectory(states, flows, jnp.all(states >= 0))


def solve_on_refined_grid(
    epidemic: Epidemic, valid: Any = True, *, rtol: float = 1e-3, most_steps_per_day: int = 512
) -> Trajectory:
    """Halve the steps until that changes no count by more than ``rtol``, and return the finer solution.

    For the many draws of a forecast this is much quicker than ``solve_adaptive``. It has no reverse mode,
    and does not try an epidemic that is not ``valid``.
    """

    def refine(carry: tuple[Array, Trajectory]) -> tuple[Array, Trajectory]:
        steps, coarse = carry
        fine = solve_on_grid(epidemic, steps)
        # A thousandth of a person is the absolute tolerance.
        agree = [jnp.all(jnp.abs(a - b) <= rtol * (b + 1e-3)) for a, b in zip(coarse[:2], fine[:2], strict=True)]
        return 2 * steps, fine._replace(ok=fine.ok & agree[0] & agree[1])

    (compartments, groups), dtype = jnp.shape(epidemic.initial), epidemic.dtype
    shapes = (epidemic.days + 1, compartments, groups), (epidemic.days, len(epidemic.disease.edges), groups)
    unsolved = Trajectory(jnp.full(shapes[0], jnp.nan, dtype), jnp.full(shapes[1], jnp.nan, dtype), jnp.array(False))
    feasible = valid & jnp.all(jnp.asarray(epidemic.initial) >= 0)
    return jax.lax.while_loop(
        lambda carry: feasible & ~carry[1].ok & (carry[0] <= most_steps_per_day),
        refine,
        (jnp.array(1), unsolved),
    )[1]


def solve_adaptive(
    epidemic: Epidemic,
    solver: diffrax.AbstractSolver | None = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps_per_day: int = 1024,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Trajectory:
    """Solve ``dX/dt = inflows - outflows`` to a tolerance: by diffrax's ``Tsit5``, or ``Kvaerno5`` if it is stiff.

    Tolerances default to 1e-8 in float64 and 1e-5 in float32; ``atol`` is in people. ``ok`` is false if
    a day needed more than ``max_steps_per_day`` steps. The default ``adjoint`` allows ``grad``;
    ``diffrax.ForwardMode()`` allows ``jvp``, and compiles sooner.

    >>> people, rates = jnp.array([[990.0], [10], [0]]), {"beta": 0.5, "gamma": 0.2}
    >>> epidemic = je.kernels.Epidemic(je.catalogue.sir(), people, rates, days=100)
    >>> round(float(je.kernels.solve_adaptive(epidemic).states[-1, 2, 0]))
    894
    """
    epidemic = replace(epidemic, stepping=None)
    drift = drift_term(epidemic)
    # With each day's clock starting at 0, diffrax checks the times as it compiles, and never calls back to the host.
    term = diffrax.ODETerm(lambda hour, tally, day: drift.vf(day[0] + hour, tally, day[1]))
    default = 1e-8 if epidemic.dtype == jnp.float64 else 1e-5
    controller = diffrax.PIDController(rtol=rtol or default, atol=atol or default)

    def one_day(start: Array, tally: Tally, today: Rates) -> tuple[Tally, Bool[Array, ""]]:
        solution = diffrax.diffeqsolve(
            term,
            solver or diffrax.Tsit5(),
            0.0,
            1.0,
            0.25,
            tally,
            (start, today),
            stepsize_controller=controller,
            max_steps=max_steps_per_day,
            adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(),
            throw=False,
        )
        # What falls below zero is within the tolerance.
        end = jax.tree.map(lambda saved: jnp.where(saved[0] < 0, 0, saved[0]), solution.ys)
        return end, solution.result == diffrax.RESULTS.successful

    states, flows, solved = run_days(epidemic, one_day)
    return Trajectory(states, flows, solved & jnp.all(states >= 0))


def run_days(
    epidemic: Epidemic,
    one_day: Callable[[Array, Tally, Rates], tuple[Tally, Bool[Array, ""]]],
    initial: Array | None = None,
) -> Trajectory:
    """Chain single days, each starting with no one moved, into a trajectory. ``initial`` is in whole people."""
    whole = initial is not None
    initial = jnp.asarray(epidemic.initial if initial is None else initial, epidemic.dtype)
    nobody = tuple(jnp.zeros_like(initial[0]) for _ in epidemic.disease.edges)

    def advance(state: Any, day: Any) -> tuple[Any, Any]:
        (state, moved), ok = one_day(day[0], (state, nobody), day[1])
        if epidemic.arrivals is not None:
            state = tuple(epidemic.with_arrivals(day[0], jnp.stack(state), whole))
        return state, (state, moved, ok)

    days = jnp.arange(epidemic.days, dtype=initial.dtype)
    _, (states, flows, ok) = jax.lax.scan(advance, tuple(initial), (days, epidemic.daily_rates))
    return Trajectory(jnp.concatenate([initial[None], jnp.stack(states, 1)]), jnp.stack(flows, 1), jnp.all(ok))
