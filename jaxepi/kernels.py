"""Pure functions of pytrees, for your own JAX code. They work under ``jit`` and ``vmap``, and if smooth ``grad``."""

from jaxepi.models.density import LogDensity
from jaxepi.models.population.epidemic import Epidemic, Shocks, Trajectory
from jaxepi.models.population.ode import solve_adaptive, solve_on_grid
from jaxepi.models.population.reproduction import basic_reproduction_number, effective_reproduction_number
from jaxepi.models.population.stochastic import simulate_chain_binomial, simulate_jump_sde

__all__ = [
    "Epidemic",
    "LogDensity",
    "Shocks",
    "Trajectory",
    "basic_reproduction_number",
    "effective_reproduction_number",
    "simulate_chain_binomial",
    "simulate_jump_sde",
    "solve_adaptive",
    "solve_on_grid",
]
