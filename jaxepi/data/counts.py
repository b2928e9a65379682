"""One stream of counts over time, checked and labelled."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxepi.data.dates import day_label, day_labels


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """New counts per reporting period, for one series or several groups. ``read_counts`` makes these.

    Attributes:
        last_days: The last day of each row's period: days since 1970-01-01 if ``dated``, else day numbers.
        values: The counts, NaN where missing.
        spans: How many days each count covers.
        dated: Whether the days are calendar dates.
        groups: The name of each series, or ``None`` for a single one.
        name: The column that the counts came from.
        notes: What was assumed or left out in reading them.
    """

    last_days: Int[np.ndarray, " row"]
    values: Float[np.ndarray, "row series"]
    spans: Int[np.ndarray, "row series"]
    dated: bool = True
    groups: tuple[str, ...] | None = None
    name: str = "count"
    notes: tuple[str, ...] = ()

    @property
    def dates(self) -> np.ndarray:
        """The last day of each period, as dates or day numbers."""
        return day_labels(self.last_days, self.dated)

    @property
    def period(self) -> int:
        """Days between rows if that is constant, and 1 otherwise."""
        gaps = np.unique(np.diff(self.last_days)) if len(self.last_days) > 1 else self.spans[0, :1]
        return int(gaps[0]) if len(gaps) == 1 else 1

    def to_frame(self) -> pd.DataFrame:
        """Columns ``date`` and ``count``, and ``group`` if there are groups."""
        frame = pd.DataFrame({"date": np.tile(self.dates, self.values.shape[1]), "count": self.values.T.ravel()})
        return frame.assign(group=np.repeat(self.groups, len(self.last_days))) if self.groups else frame

    def __repr__(self) -> str:
        first, last = (day_label(day, self.dated) for day in self.last_days[[0, -1]])
        groups = f" in {len(self.groups)} groups" if self.groups else ""
        return (
            f"Counts({self.name!r}: {len(self.last_days)} rows from {first} to {last}{groups}, "
            f"total {np.nansum(self.values):,.0f}, {np.isnan(self.values).sum()} missing)"
        )


class Totals(Counts):
    """Running totals, in the layout of ``Counts``. ``read_totals`` makes these, for ``track``."""

    def __repr__(self) -> str:
        return f"Totals({self.name!r}: {len(self.last_days)} rows, up to {np.nanmax(self.values):,.0f})"


def place_of(counts: Counts, row: int, series: int) -> str:
    """A count's date and group, for messages."""
    return day_label(counts.last_days[row], counts.dated) + (f" in {counts.groups[series]}" if counts.groups else "")
