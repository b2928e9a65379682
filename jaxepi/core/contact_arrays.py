"""Who meets whom on each day, as arrays whose size follows the number of contacts."""

import math
from collections.abc import Iterator, Mapping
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
        width = rounded_up(int(count.max(initial=0)))
        rows = len(columns[0])
        padding = (0, rounded_up(rows + width) - rows)
        return DailyRows(tuple(np.pad(column, padding) for column in columns), start, count, width)

    @staticmethod
    def by_day(columns: tuple[np.ndarray, ...], day: np.ndarray, days: int) -> "DailyRows":
        """From rows that are in order of their ``day``."""
        count = np.bincount(day, minlength=days)
        return DailyRows.of(columns, np.cumsum(count) - count, count)

    def on(self, day: ArrayLike) -> tuple[tuple[Array, ...], Bool[Array, " row"]]:
        """A day's columns, and which rows are its own."""
        first = jnp.asarray(self.start)[day]
        rows = tuple(jax.lax.dynamic_slice_in_dim(column, first, self.width) for column in self.columns)
        return rows, jnp.arange(self.width) < jnp.asarray(self.count)[day]


class Crowds(eqx.Module):
    """Large groups, whose pairs are never listed. Someone who is in several has one in each of as many slots.

    Attributes:
        of: The number of each person's crowd, from 1 to ``count``, or 0 for none.
    """

    of: Int[ArrayLike, "slot person"]
    count: int = eqx.field(static=True)

    def totals(self, here: Bool[ArrayLike, " person"], values: Float[Array, " person"]) -> Float[Array, " person"]:
        """For each person who is ``here``, the sum of the values of the others in their crowds who are."""
        total = jnp.zeros_like(values)
        for crowd in jnp.asarray(self.of):
            attends = (crowd > 0) & here
            sums = add_at(jnp.zeros(self.count + 1, values.dtype), crowd, attends * values)
            total += attends * (take(sums, crowd) - values)
        return total


class Surroundings(eqx.Module):
    """Everything about people's days that is not the disease. A venue is the contact log, or a kind of group.

    Attributes:
        meetings: For each venue, columns of person, person and weight.
        crowds: For the venues that have any.
        present: For the venues that anyone ever misses, False on those days.
        places: True for nodes that are places, not people.
        cleaned: True on days at whose end a place is cleaned.
    """

    meetings: dict[str, DailyRows]
    days: int = eqx.field(static=True)
    people: int = eqx.field(static=True)
    crowds: dict[str, Crowds]
    present: Mapping[str, Bool[ArrayLike, "day person"]]
    places: Bool[ArrayLike, " person"] | None = None
    cleaned: Bool[ArrayLike, "day person"] | None = None

    @property
    def size(self) -> int:
        """Meetings plus person-days. A day in a crowd counts as one meeting."""
        listed = sum(int(np.sum(np.asarray(rows.count))) for rows in self.meetings.values())
        crowded = sum(np.count_nonzero(np.asarray(crowds.of)) for crowds in self.crowds.values())
        return listed + self.days * (self.people + int(crowded))

    def here(self, venue: str, day: ArrayLike) -> Bool[Array, " person"]:
        """Who comes to a venue on a day."""
        return jnp.asarray(self.present[venue])[day] if venue in self.present else jnp.ones(self.people, bool)

    def attendance(self, venue: str) -> Bool[np.ndarray, "day person"]:
        """``here`` for all days, in NumPy."""
        return np.broadcast_to(np.asarray(self.present.get(venue, True)), (self.days, self.people))

    def pairs(self, venue: str, day: ArrayLike) -> tuple[Int[Array, " row"], Int[Array, " row"], Float[Array, " row"]]:
        """A day's listed meetings, each once. Rows that are padding, or that an absence prevents, weigh 0."""
        (first, second, weight), real = self.meetings[venue].on(day)
        if venue in self.present:
            here = self.here(venue, day)
            real &= take(here, first) & take(here, second)
        return first, second, jnp.where(real, weight, 0)

    def pairs_on(self, venue: str, day: int) -> tuple[np.ndarray, ...]:
        """``pairs`` in NumPy, with only the meetings that took place."""
        rows = self.meetings[venue]
        start = int(np.asarray(rows.start)[day])
        count = int(np.asarray(rows.count)[day])
        first, second, weight = (np.asarray(column)[start : start + count] for column in rows.columns)
        if venue not in self.present:
            return first, second, weight
        here = self.attendance(venue)[day]
        met = here[first] & here[second]
        return first[met], second[met], weight[met]

    def slots(self) -> Iterator[tuple[str, Int[np.ndarray, " person"]]]:
        """Each venue's slots, as everyone's crowd in it."""
        for venue, crowds in self.crowds.items():
            yield from ((venue, crowd) for crowd in np.asarray(crowds.of))

    def neighbour_sum(self, venue: str, day: ArrayLike, values: Float[Array, " person"]) -> Float[Array, " person"]:
        """For each person, the weighted sum of the values of those whom they meet."""
        first, second, weight = self.pairs(venue, day)
        total = jnp.zeros_like(values)
        if venue in self.crowds:
            total = self.crowds[venue].totals(self.here(venue, day), values)
        return add_at(add_at(total, first, weight * take(values, second)), second, weight * take(values, first))


def take(values: Any, index: Any) -> Array:
    """``values[index]`` with no bounds check. A scalar stands for everyone."""
    values = jnp.asarray(values)
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False) if values.ndim else values


def add_at(totals: Array, index: Any, values: Any) -> Array:
    """``totals[index] += values`` with no bounds check."""
    return totals.at[index].add(
        jnp.asarray(values, totals.dtype), mode="promise_in_bounds", wrap_negative_indices=False
    )
