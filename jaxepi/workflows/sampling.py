"""The verdict on a sampler's draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxepi.binding.bound import Bound
from jaxepi.core.verdict import Verdict
from jaxepi.inference.chains import Draws
from jaxepi.models.density import LogDensity
from jaxepi.results.convergence import judge, summarise


class Assessor:
    """Gives the verdict on draws, and keeps what it made of the last. It waits for ``before`` first."""

    def __init__(self, bound: Bound, density: LogDensity, before: Callable[[], Any] = lambda: None) -> None:
        self.bound, self.density, self.before = bound, density, before
        self._positions: Any = None

    def __call__(self, draws: Draws) -> Verdict:
        self.before()
        if self._positions is None or not np.array_equal(draws.positions, self._positions):
            self._positions = np.array(draws.positions, float)
            self.values = self.bound.values_at(self.density, self._positions)
            self.posterior = self.bound.parameters(self.density, self.values, len(self._positions))
            self.summary = summarise(self.posterior)
        return judge(self.summary, draws.stats)
