"""The ODE, on a grid that is refined until a far finer one changes nothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxepi.binding.population.engines.base import EngineFit, FitTask, mode_for
from jaxepi.binding.population.engines.deterministic import DeterministicEngine
from jaxepi.inference.posterior.samplers import Sampled, Sampler, SamplerSettings, sample
from jaxepi.models.density import LogDensity
from jaxepi.models.population.epidemic import Epidemic, Trajectory
from jaxepi.models.population.joint import JointModel, Setting
from jaxepi.models.population.ode import solve_on_grid, solve_on_refined_grid
from jaxepi.models.population.padding import padded
from jaxepi.models.population.predictive import FINER, grid_error
from jaxepi.models.population.step_size import fastest_rate

_GRID_TOLERANCE = 0.1
_MOST_STEPS_PER_DAY = 64
_RATE_TIMES_STEP = 0.6
_CHECKED_DRAWS = 12
_NO_RATE = 1e-9
_MENDED_BY_HALVING = 12
"""Half the step has a sixteenth of the error, so an error of up to this many tolerances needs no more."""

STEPS_UNCHECKED = 8
"""The steps a day where no check of the grid follows."""


def on_first_grid(joint: JointModel) -> JointModel:
    """The model with as many steps a day as its typical rates call for."""
    wanted = 2 ** np.ceil(np.log2(fastest_rate(joint) / _RATE_TIMES_STEP + _NO_RATE))
    return replace(joint, steps_per_day=int(np.clip(wanted, 1, _MOST_STEPS_PER_DAY)))


@dataclass(frozen=True)
class Ode(DeterministicEngine):
    """Fourth-order Runge-Kutta: on one grid while sampling, and on a grid of its own for each draw after that."""

    tag = "ode"
    pads = True

    def solve(self, epidemic: Epidemic) -> Trajectory:
        return solve_on_grid(epidemic, STEPS_UNCHECKED)

    def trajectory(self, setting: Setting) -> Trajectory:
        return solve_on_refined_grid(setting.epidemic, setting.valid)

    def numpyro_model(self, joint: JointModel) -> Any:
        """The arrays themselves, which run on their own ``steps_per_day``."""
        return joint

    def model_to_fit(self, joint: JointModel) -> Any:
        return on_first_grid(padded(joint))

    def compile_ahead(
        self, density: LogDensity, sampler: Sampler, settings: SamplerSettings
    ) -> list[Callable[[], Any]]:
        # The sampler takes longest, so it is traced first, before other threads compete for Python's lock.
        sampling = super().compile_ahead(density, sampler, settings)
        return [*sampling, lambda: grid_error(density, np.zeros(density.size))]

    def sample(self, task: FitTask) -> EngineFit:
        """Check the grid first at the mode and then at posterior draws."""
        while True:
            density = task.density
            finest = density.model.steps_per_day >= _MOST_STEPS_PER_DAY
            mode = mode_for(self, task)
            # Draws lie further out than the mode, so it gets a stricter test.
            error = 2 * float(grid_error(density, mode.whitening.centre))
            if error <= _GRID_TOLERANCE or finest:
                sampled = sample(task.sampler, density, mode, task.settings)
                error = _error_at_draws(density, sampled.draws.positions)
                if error <= _GRID_TOLERANCE or finest:
                    return EngineFit(_with_grid_told(sampled, density.model.steps_per_day, error), self)
            factor = 2 if error < _MENDED_BY_HALVING * _GRID_TOLERANCE else 4
            finer = replace(density.model, steps_per_day=min(factor * density.model.steps_per_day, _MOST_STEPS_PER_DAY))
            task = task._replace(density=replace(density, model=finer))

    def method(self, joint: JointModel) -> str:
        """Its grid is told with the draws, since sampling chooses it."""
        return ""


def _error_at_draws(density: LogDensity, positions: np.ndarray) -> float:
    flat = positions.reshape(-1, density.size)
    checked = flat[np.linspace(0, len(flat) - 1, _CHECKED_DRAWS).astype(int)]
    return float(np.mean([grid_error(density, position) for position in checked]))


def _with_grid_told(sampled: Sampled, steps: int, error: float) -> Sampled:
    draws, verdict = sampled
    grid = f"The ODE took {steps} fourth-order {'steps' if steps > 1 else 'step'} a day"
    draws = draws._replace(description=f"{draws.description} {grid}, checked against {FINER} times as many.")
    if error <= _GRID_TOLERANCE:
        return Sampled(draws, verdict)
    problem = f"Even {steps} steps a day do not solve the model accurately. Check that rates are per day."
    return Sampled(draws, replace(verdict, problems=(*verdict.problems, problem)))
