"""``WeeklyModel``: the settings of a weekly forecast."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.core.descriptions import with_merged_parameters
from jaxepi.core.disease import Disease, check_closed
from jaxepi.core.errors import InputError, listing, unknown_name
from jaxepi.core.flows import Infection, Transition
from jaxepi.core.stages import staged

_SIRS = Disease(Infection("S", "I", by="I", rate="beta"), Transition("I", "R", "gamma"), Transition("R", "S", "omega"))
_RATES = {"beta": 0.38, "gamma": 1 / 3, "omega": 1 / 365}
_FASTEST_RATE = 1.0


@dataclass(frozen=True)
class WeeklyModel:
    """A model of weekly counts in many locations. The defaults suit influenza admissions in the northern hemisphere.

    Args:
        disease: Any disease whose transmission rate is ``beta``. By default SIRS.
        parameters: Its rates per day, as numbers up to 1. Each location infers its own factor on ``beta``.
            For the default disease, those left out are 0.38, 1/3 and 1/365 for ``beta``, ``gamma`` and ``omega``.
        reporting: Counts per infection. It is raised where counts would imply that most people were infected in a year.
        damping: The share of a trend in transmission that is left after a week.
        amplitude: Transmission follows ``1 + amplitude * cos(2 pi (t - peak) / year)``.
        peak: The month and day of its peak, as ``"MM-DD"``.
        holiday: The first and last day of a yearly holiday.
        holiday_factor: The factor on transmission during it.
        pooled: Whether locations share a trend, or are independent.
    """

    disease: Disease = _SIRS
    _: KW_ONLY
    parameters: Mapping[str, float] = field(default_factory=dict)
    reporting: float = 0.005
    damping: float = 0.6
    amplitude: float = 0.1
    peak: str = "12-15"
    holiday: tuple[str, str] = ("12-24", "01-06")
    holiday_factor: float = 0.9
    pooled: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.disease, Disease):
            raise InputError(f"Expected a Disease, such as catalogue.seir(), not {self.disease!r}.")
        check_closed(self.disease, "A weekly model")
        if staged(self.disease) != self.disease:
            raise InputError("A weekly model cannot take stages. Write them out as compartments.")
        if not isinstance(self.parameters, Mapping):
            raise InputError(f"parameters must be a dict by name, not {type(self.parameters).__name__}.")
        if self.disease == _SIRS:
            object.__setattr__(self, "parameters", _RATES | dict(self.parameters))
        for name in self.parameters.keys() - set(self.disease.parameters):
            raise unknown_name("parameter", name, self.disease.parameters)
        if "beta" not in self.disease.parameters or set(self.parameters) != set(self.disease.parameters):
            raise InputError(
                f"A weekly model needs a rate called beta, and a value for each of {listing(self.disease.parameters)}."
            )
        ranges = dict.fromkeys(self.parameters, (0, _FASTEST_RATE)) | {
            "reporting": (1e-9, 1),
            "damping": (0, 1),
            "amplitude": (0, 0.9),
            "holiday_factor": (0.1, 2),
        }
        for name, (least, most) in ranges.items():
            value = self.parameters.get(name, vars(self).get(name))
            if not isinstance(value, Real) or not least <= float(value) <= most:
                raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}.")
        if not isinstance(self.pooled, bool) or not isinstance(self.holiday, tuple | list) or len(self.holiday) != 2:
            raise InputError("pooled is true or false, and holiday is a first and a last day.")
        object.__setattr__(self, "holiday", tuple(self.holiday))
        calendar(self, np.zeros(1, int))

    def replace(self, **changes: Any) -> "WeeklyModel":
        """A copy with some arguments changed. ``parameters`` are merged with the present ones."""
        return replace(self, **with_merged_parameters(self, changes))


def calendar(model: WeeklyModel, week_ends: np.ndarray) -> np.ndarray:
    """The mean log factor of season and holiday in the weeks that end on these days since 1970."""
    dates = pd.to_datetime((week_ends[:, None] - np.arange(7)).ravel(), unit="D")
    peak, first, last = map(_day_of_year, (model.peak, *model.holiday))
    day = np.asarray(dates.day_of_year) - np.asarray(dates.is_leap_year & (dates.month > 2))
    factor = 1 + model.amplitude * np.cos(2 * math.pi * (day - peak) / 365)
    factor *= np.where((day - first) % 365 <= (last - first) % 365, model.holiday_factor, 1)
    return np.log(factor).reshape(-1, 7).mean(axis=1)


def _day_of_year(text: str) -> int:
    try:
        return int(pd.to_datetime(f"2001-{text}", format="%Y-%m-%d").day_of_year)
    except ValueError:
        raise InputError(f"Write a day of the year as MM-DD, such as '12-24', not {text!r}.") from None
