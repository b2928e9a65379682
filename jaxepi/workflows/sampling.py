"""The verdict on a sampler's draws."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.binding.bound import Bound
from jaxepi.core.verdict import Verdict
from jaxepi.inference.chains import Draws
from jaxepi.inference.posterior.settings import Judge
from jaxepi.models.density import LogDensity, Values
from jaxepi.results.convergence import judge, summarise_each


class Assessor(Judge):
    """Gives the verdict on draws, and keeps what it made of the last."""

    values: Values
    posterior: xr.Dataset
    summary: pd.DataFrame

    def __init__(self, bound: Bound, density: LogDensity) -> None:
        self.bound, self.density = bound, density
        self.positions: Any = None

    @classmethod
    def each(cls, judges: Sequence[Self], draws: Sequence[Draws]) -> list[Verdict]:
        fresh = []
        for own, (positions, _, _) in zip(judges, draws, strict=True):
            if own.positions is None or not np.array_equal(positions, own.positions):
                own.positions = np.array(positions, float)
                fresh.append(own)
        if fresh:
            for own, values in zip(fresh, cls.values_of(fresh), strict=True):
                own.values, own.posterior = values, own.bound.parameters(own.density, values, len(own.positions))
            for own, summary in zip(fresh, summarise_each([own.posterior for own in fresh]), strict=True):
                own.summary = summary
        return [judge(own.summary, stats) for own, (_, stats, _) in zip(judges, draws, strict=True)]

    @classmethod
    def values_of(cls, judges: Sequence[Self]) -> list[Values]:
        """Every site at each one's positions."""
        return [own.bound.values_at(own.density, own.positions) for own in judges]
