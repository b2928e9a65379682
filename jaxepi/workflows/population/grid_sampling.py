"""Posterior draws for the ODE, on a grid that is refined until a far finer one changes nothing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxepi.core.verdict import Verdict
from jaxepi.inference.chains import Draws
from jaxepi.inference.posterior.mode import find_mode
from jaxepi.models.density import LogDensity
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.predictive import FINER, grid_error
from jaxepi.models.population.step_size import fastest_rate
from jaxepi.workflows.progress import stopwatch
from jaxepi.workflows.sampling import FINDING_MODE, Sampled, SamplerSettings, sample

_GRID_TOLERANCE = 0.1
_MOST_STEPS_PER_DAY = 64
_RATE_TIMES_STEP = 0.6
_CHECKED_DRAWS = 12


def on_first_grid(joint: JointModel) -> JointModel:
    """The model with as many steps a day as its typical rates call for."""
    wanted = 2 ** np.ceil(np.log2(fastest_rate(joint) / _RATE_TIMES_STEP + 1e-9))
    return replace(joint, steps_per_day=int(np.clip(wanted, 1, _MOST_STEPS_PER_DAY)))


def sample_on_a_fine_grid(
    density: LogDensity,
    prior_positions: np.ndarray,
    settings: SamplerSettings,
    assess: Callable[[Draws], Verdict],
    compiled: Callable[[], None],
) -> Sampled:
    """Check the grid first at the mode and then at posterior draws. ``compiled`` waits for the first programs."""
    while True:
        steps = density.model.steps_per_day
        with stopwatch(FINDING_MODE, settings.progress):
            mode = find_mode(density, prior_positions)
            compiled()
        # Draws lie further out than the mode, so it gets a stricter test.
        error = 2 * float(grid_error(density, mode.whitening.centre))
        if error <= _GRID_TOLERANCE or steps >= _MOST_STEPS_PER_DAY:
            draws, verdict, description = sample(density, mode, settings, assess)
            positions = draws.positions.reshape(-1, density.size)
            checked = positions[np.linspace(0, len(positions) - 1, _CHECKED_DRAWS).astype(int)]
            error = float(np.mean([grid_error(density, position) for position in checked]))
            description += f" The ODE took {steps} fourth-order step{'s' * (steps > 1)} a day,"
            description += f" checked against {FINER} times as many."
            if error <= _GRID_TOLERANCE:
                return Sampled(draws, verdict, description)
            if steps >= _MOST_STEPS_PER_DAY:
                problem = f"Even {steps} steps a day do not solve the model accurately. Check that rates are per day."
                return Sampled(draws, replace(verdict, problems=(*verdict.problems, problem)), description)
        finer = min(steps * (2 if error < 12 * _GRID_TOLERANCE else 4), _MOST_STEPS_PER_DAY)
        density = replace(density, model=replace(density.model, steps_per_day=finer))
