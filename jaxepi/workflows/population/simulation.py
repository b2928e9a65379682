"""``simulate``: run a model forward, drawing whatever is unknown from its prior."""

from jaxepi.binding.population.model import Model
from jaxepi.binding.population.paths import run_paths
from jaxepi.core.arguments import whole_number
from jaxepi.core.rates import Time
from jaxepi.results.simulation import Simulation, simulation_of


def simulate(
    model: Model,
    days: int,
    *,
    start: Time | None = None,
    draws: int | None = None,
    period: int = 1,
    engine: str | None = None,
    solver: str = "adaptive",
    seed: int = 0,
) -> Simulation:
    """Run a model forward. Parameters with priors are drawn from them.

    Args:
        model: The model. It must say who is infected at the start.
        days: How many days to run.
        start: The first date. By default the model's ``start``, or else day 0.
        draws: How many epidemics. By default one, with no ``draw`` dimension.
        period: Days in each reporting period, such as 7 for weekly counts.
        engine: ``"ode"``, ``"chain_binomial"`` or ``"jump_sde"``. By default the jump SDE if the model has
            noise, and else the ODE.
        solver: For the ODE, ``"adaptive"`` (Tsit5), or ``"stiff"`` (Kvaerno5) for rates of hundreds a day and more.
        seed: The same seed gives the same random numbers, in two variants of a model too.
    """
    count = 1 if draws is None else whole_number("draws", draws, 1, 1_000_000)
    return simulation_of(model, run_paths(model, days, count, seed, start, period, engine, solver), draws is not None)
