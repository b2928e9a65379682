"""The rows of a stream's reports, on a model's days."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int


class Periods(eqx.Module):
    """The days that each count covers. ``series`` is the groups, or 1 for counts of their total.

    Attributes:
        row_of_day: The row to which each day adds; ``rows`` for none.
        counts: The reports, with 0 where there is none.
        observed: False where there is no report.
        opens: True on the first day of a period, and of the periods that would follow the last.
        last_days: The last day of each row.
        regular: (first day, length) if the rows are equal and follow one another, which is quicker.
        limits: The least and the most that each withheld report can be, and -1 for the others.
        widest: The most whole numbers that lie within any of those limits; 0 if reports need not be whole.
    """

    row_of_day: Int[ArrayLike, "day series"]
    counts: Float[ArrayLike, "row series"]
    observed: Bool[ArrayLike, "row series"]
    opens: Bool[ArrayLike, "day series"]
    last_days: Int[ArrayLike, " row"]
    regular: tuple[int, int] | None = eqx.field(static=True)
    limits: Float[ArrayLike, "row series 2"] | None = None
    widest: int = eqx.field(static=True, default=0)

    @staticmethod
    def of(
        last_days: Int[np.ndarray, " row"],
        spans: Int[np.ndarray, "row series"],
        counts: Float[np.ndarray, "row series"],
        days: int,
        period: int,
    ) -> "Periods":
        """Rows that end on ``last_days`` and cover ``spans`` days, to go on every ``period``. NaN is missing."""
        rows, series = counts.shape
        row_of_day = np.full((days, series), rows)
        # Later rows win: a report that covers a gap takes the days of the missing rows before it.
        for row, last in enumerate(last_days):
            for span in np.unique(spans[row]):
                row_of_day[max(last + 1 - span, 0) : last + 1, spans[row] == span] = row
        length = int(spans[0, 0])
        even = np.all(spans == length) and np.all(np.diff(last_days) == length)
        regular = (int(last_days[0]) + 1 - length, length) if even else None
        opens = np.diff(row_of_day, axis=0, prepend=-1) != 0
        opens[last_days[-1] + 1 :: period] = True
        return Periods(row_of_day, np.nan_to_num(counts), ~np.isnan(counts), opens, last_days, regular)

    def by_day(self, cells: Any, between: float = 0) -> Array:
        """Values for each row, placed on its last day."""
        cells = jnp.asarray(cells)
        return (
            jnp.full((len(jnp.asarray(self.opens)), *cells.shape[1:]), between, cells.dtype)
            .at[self.last_days]
            .set(cells, mode="drop")
        )

    def total(self, daily: Float[Array, "day group"]) -> Float[Array, "row series"]:
        """Add daily values up into the rows."""
        rows, series = np.shape(self.counts)
        if series != daily.shape[1]:
            daily = jnp.sum(daily, axis=1, keepdims=True)
        if self.regular is not None:
            first, length = self.regular
            return daily[first : first + rows * length].reshape(rows, length, series).sum(axis=1)
        totals = jnp.zeros((rows, series), daily.dtype)
        return totals.at[self.row_of_day, np.arange(series)[None]].add(daily, mode="drop")
