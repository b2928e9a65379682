"""The ODE solved to a tolerance."""

from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxepi.models.flows import Rates, Tally
from jaxepi.models.population.epidemic import Epidemic, Trajectory
from jaxepi.models.population.ode import run_days
from jaxepi.models.population.runge_kutta import drift_term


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
            terms=term,
            solver=solver or diffrax.Tsit5(),
            t0=0.0,
            t1=1.0,
            dt0=0.25,
            y0=tally,
            args=(start, today),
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
