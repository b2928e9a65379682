"""The link between a user's dates or day numbers and a model's days."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.core.errors import InputError
from jaxepi.data.text.dates import day_labels, parse_time


@dataclass(frozen=True)
class Timeline:
    """Model day 0 is the user's day ``origin``. Data begin after ``lead_in`` days and end at ``days``."""

    origin: int
    dated: bool
    days: int
    lead_in: int = 0

    def day_of(self, time: Any, what: str) -> int:
        """The model day of a date, or of a day number in the data's numbering.

        Among dates, a number counts days from the model's start.
        """
        day, dated = parse_time(time, what)
        if dated and not self.dated:
            raise InputError(
                f"{what}: {time} is a date, but the days here are numbered. Give a day number, or a start date."
            )
        return day if self.dated and not dated else day - self.origin

    def labels(self, model_days: np.ndarray) -> np.ndarray:
        """Model days as the user's dates or day numbers."""
        labels = day_labels(self.origin + np.asarray(model_days), self.dated)
        return labels.astype("datetime64[ns]") if self.dated else labels
