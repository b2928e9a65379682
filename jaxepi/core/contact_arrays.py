"""Who meets whom on each day, as arrays whose size follows the number of contacts."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int


def rounded_up(size: int) -> int:
    """A size at most a quarter larger, from a short list, so that similar data share one compiled program."""
    step = 2 ** max(int(math.log2(max(size, 1))) - 2, 3)
    return step * math.ceil(max(size, 1) / step)


class DailyRows(eqx.Module):
    """Flat columns of which day t owns ``count[t]`` rows from ``start[t]``. Days may share rows."""

    columns: tuple[Any, ...]
    start: Int[ArrayLike, " day"]
    count: Int[ArrayLike, " day"]
    width: int = eqx.field(static=True)

    @staticmethod
    def of(columns: tuple[np.ndarray, ...], start: np.ndarray, count: np.ndarray) -> "DailyRows":
        """Pad the columns so that any day can be cut out at one width."""
        width, rows = rounded_up(int(count.max(initial=0))), len(columns[0])
        padding = (0, rounded_up(rows + width) - rows)
        return DailyRows(tuple(np.pad(column, padding) for column in columns), start, count, width)

    def on(self, day: ArrayLike) -> tuple[tuple[Array, ...], Bool[Array, " row"]]:
        """A day's columns, and which rows are its own."""
        first = jnp.asarray(self.start)[day]
        rows = tuple(jax.lax.dynamic_slice_in_dim(column, first, self.width) for column in self.columns)
        return rows, jnp.arange(self.width) < jnp.asarray(self.count)[day]


class Surroundings(eqx.Module):
    """Everything about people's days that is not the disease.

    Attributes:
        meetings: For the ``"contact"`` and ``"group"`` channels, columns of person, person and weight.
        present: False on days when someone is isolated, and meets no one.
        places: True for nodes that are places, not people.
        cleaned: True on days at whose end a place is cleaned.
    """

    meetings: dict[str, DailyRows]
    days: int = eqx.field(static=True)
    people: int = eqx.field(static=True)
    present: Bool[ArrayLike, "day person"] | None = None
    places: Bool[ArrayLike, " person"] | None = None
    cleaned: Bool[ArrayLike, "day person"] | None = None

    @property
    def size(self) -> int:
        """Meetings plus person-days."""
        return sum(int(np.sum(np.asarray(rows.count))) for rows in self.meetings.values()) + self.days * self.people

    def pairs(
        self, channel: str, day: ArrayLike
    ) -> tuple[Int[Array, " row"], Int[Array, " row"], Float[Array, " row"]]:
        """A day's meetings, each once. Rows that are padding, or that isolation prevents, weigh 0."""
        (first, second, weight), real = self.meetings[channel].on(day)
        if self.present is not None:
            here = jnp.asarray(self.present)[day]
            real &= take(here, first) & take(here, second)
        return first, second, jnp.where(real, weight, 0)

    def neighbour_sum(self, channel: str, day: ArrayLike, values: Float[Array, " person"]) -> Float[Array, " person"]:
        """For each person, the weighted sum of the values of those whom they meet."""
        first, second, weight = self.pairs(channel, day)
        return add_at(
            add_at(jnp.zeros_like(values), first, weight * take(values, second)), second, weight * take(values, first)
        )


def take(values: Any, index: Any) -> Array:
    """``values[index]`` with no bounds check. A scalar stands for everyone."""
    values = jnp.asarray(values)
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False) if values.ndim else values


def add_at(totals: Array, index: Any, values: Any) -> Array:
    """``totals[index] += values`` with no bounds check."""
    return totals.at[index].add(
        jnp.asarray(values, totals.dtype), mode="promise_in_bounds", wrap_negative_indices=False
    )
