"""The deterministic engine: ``dX/dt = inflows - outflows``, with ``flow = hazard * source``.

All solvers work one day at a time. They therefore land on every step in a rate, and they integrate each
day's flows from zero, so incidence keeps its relative accuracy long after an epidemic has burnt out.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxepi.models.flows import Rates, Tally
from jaxepi.models.population.epidemic import Epidemic, Trajectory

_ABSOLUTE_TOLERANCE = 1e-3
"""In people."""


def solve_on_grid(epidemic: Epidemic, steps_per_day: int | Int[ArrayLike, ""] = 1) -> Trajectory:
    """Solve ``dX/dt = inflows - outflows``, with ``flow = hazard * source``, in fixed fourth-order steps.

    This is the fast choice inside a sampler. ``ok`` is false if the steps were so long that a count turned negative.
    A traced ``steps_per_day`` saves recompiling but rules out reverse-mode gradients.

    >>> people, rates = jnp.array([[990.0], [10], [0]]), {"beta": 0.5, "gamma": 0.2}
    >>> epidemic = je.kernels.Epidemic(je.catalogue.sir(), people, rates, days=100)
    >>> round(float(je.kernels.solve_on_grid(epidemic).states[-1, 2, 0]))
    894
    """
    # diffrax is slow to import, and a stored program does not need it.
    from jaxepi.models.population.runge_kutta import RungeKutta4, drift_term

    epidemic = replace(epidemic, stepping=None)
    term = drift_term(epidemic)
    solver = RungeKutta4()

    def one_day(start: Array, tally: Tally, today: Rates) -> tuple[Tally, Bool[Array, ""]]:
        def one_step(index: Any, tally: Tally) -> Tally:
            begin = start + index / steps_per_day
            end = start + (index + 1) / steps_per_day
            return solver.step(term, begin, end, tally, today, solver_state=None, made_jump=False)[0]

        if isinstance(steps_per_day, int) and steps_per_day == 1:
            return one_step(0, tally), jnp.array(True)
        return jax.lax.fori_loop(0, steps_per_day, one_step, tally), jnp.array(True)

    states, flows, _ = run_days(epidemic, jax.checkpoint(one_day, prevent_cse=False))
    return Trajectory(states, flows, jnp.all(states >= 0))


def solve_on_refined_grid(
    epidemic: Epidemic, valid: Any = True, *, only: Any = 0, rtol: float = 1e-3, most_steps_per_day: int = 512
) -> Trajectory:
    """Halve the steps until that changes no count by more than ``rtol``, and return the finer solution.

    For the many draws of a forecast this is much quicker than ``solve_adaptive``. It has no reverse mode,
    and does not try an epidemic that is not ``valid``. If ``only`` is above 0, it takes that many steps a day.
    """

    def refine(carry: tuple[Array, Trajectory]) -> tuple[Array, Trajectory]:
        steps, coarse = carry
        fine = solve_on_grid(epidemic, steps)
        agree = [
            jnp.all(jnp.abs(a - b) <= rtol * (b + _ABSOLUTE_TOLERANCE))
            for a, b in zip(coarse[:2], fine[:2], strict=True)
        ]
        return 2 * steps, fine._replace(ok=fine.ok & ((agree[0] & agree[1]) | (only > 0)))

    (compartments, groups), dtype = jnp.shape(epidemic.initial), epidemic.dtype
    shapes = (epidemic.days + 1, compartments, groups), (epidemic.days, len(epidemic.disease.edges), groups)
    unsolved = Trajectory(jnp.full(shapes[0], jnp.nan, dtype), jnp.full(shapes[1], jnp.nan, dtype), jnp.array(False))
    feasible = valid & jnp.all(jnp.asarray(epidemic.initial) >= 0)
    return jax.lax.while_loop(
        lambda carry: feasible & ~carry[1].ok & (carry[0] <= jnp.where(only > 0, only, most_steps_per_day)),
        refine,
        (jnp.maximum(only, 1), unsolved),
    )[1]


def run_days(
    epidemic: Epidemic,
    one_day: Callable[[Array, Tally, Rates], tuple[Tally, Bool[Array, ""]]],
    initial: Array | None = None,
) -> Trajectory:
    """Chain single days, each starting with no one moved, into a trajectory, with any introduction.

    ``one_day(start, tally, today)`` gives the day's last tally, and whether it succeeded. Any ``initial`` state is
    in whole people.
    """
    whole = initial is not None
    initial = jnp.asarray(epidemic.initial if initial is None else initial, epidemic.dtype)
    nobody = tuple(jnp.zeros_like(initial[0]) for _ in epidemic.disease.edges)

    def advance(state: Any, day: Any) -> tuple[Any, Any]:
        (later, moved), ok = one_day(day[0], (state, nobody), day[1])
        if epidemic.arrivals is not None:
            later = tuple(epidemic.with_arrivals(day[0], jnp.stack(later), whole))
        if epidemic.real_days is not None:
            chosen = partial(jnp.where, day[0] < epidemic.real_days)
            later, moved, ok = jax.tree.map(chosen, (later, moved, ok), (state, nobody, True))
        state = later
        return state, (state, moved, ok)

    days = jnp.arange(epidemic.days, dtype=initial.dtype)
    _, (states, flows, ok) = jax.lax.scan(advance, tuple(initial), (days, epidemic.daily_rates))
    return Trajectory(jnp.concatenate([initial[None], jnp.stack(states, 1)]), jnp.stack(flows, 1), jnp.all(ok))
