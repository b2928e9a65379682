"""From a trajectory to the expected count in each reporting period."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxepi.models.population.epidemic import Trajectory
from jaxepi.models.population.parameters import REPORTED, Value

WEEKDAY_SD = 0.5
"""The prior standard deviation of the log weekday effects, within the plane where they sum to 0."""

_ZERO_SUM_BASIS = scipy.linalg.helmert(7).T


class Periods(eqx.Module):
    """The days that each count covers. ``series`` is the groups, or 1 for counts of their total.

    Attributes:
        row_of_day: The row to which each day adds; ``rows`` for none.
        counts: The reports, with 0 where there is none.
        observed: False where there is no report.
        regular: (first day, length) if the rows are equal and follow one another, which is quicker.
    """

    row_of_day: Int[ArrayLike, "day series"]
    counts: Float[ArrayLike, "row series"]
    observed: Bool[ArrayLike, "row series"]
    regular: tuple[int, int] | None = eqx.field(static=True)

    @staticmethod
    def of(
        last_days: Int[np.ndarray, " row"],
        spans: Int[np.ndarray, "row series"],
        counts: Float[np.ndarray, "row series"],
        days: int,
    ) -> "Periods":
        """Rows that end on ``last_days`` and cover ``spans`` days. A count of NaN is missing."""
        rows, series = counts.shape
        row_of_day = np.full((days, series), rows)
        # Later rows win: a report that covers a gap takes the days of the missing rows before it.
        for row, last in enumerate(last_days):
            for span in np.unique(spans[row]):
                row_of_day[max(last + 1 - span, 0) : last + 1, spans[row] == span] = row
        length = int(spans[0, 0])
        even = np.all(spans == length) and np.all(np.diff(last_days) == length)
        regular = (int(last_days[0]) + 1 - length, length) if even else None
        return Periods(row_of_day, np.nan_to_num(counts), ~np.isnan(counts), regular)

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


class Reporting(NamedTuple):
    """A stream's parameters in one draw."""

    fraction: Float[Array, "day _"]
    weekday_effect: Float[Array, "day 1"]
    overdispersion: Float[Array, "*series"]


class Stream(eqx.Module):
    """One kind of report: of flows along ``edges``, or else of people in ``compartments``.

    Attributes:
        delay: The probabilities of a report 0, 1, 2... days after the event.
        first_weekday: The weekday of day 0, Monday being 0; ``None`` for no weekday effect.
    """

    name: str = eqx.field(static=True)
    edges: tuple[int, ...] = eqx.field(static=True)
    compartments: tuple[int, ...] = eqx.field(static=True)
    reporting: Value
    overdispersion: Value
    delay: Float[ArrayLike, " lag"] | None
    first_weekday: Int[ArrayLike, ""] | None
    periods: Periods

    def sample_reporting(self, days: int) -> Reporting:
        """Sample the stream's unknowns."""
        fraction = jnp.atleast_2d(self.reporting(days))
        effect = jnp.ones((days, 1))
        if self.first_weekday is not None:
            prior = dist.Normal(0.0, WEEKDAY_SD).expand((6,))
            contrasts = numpyro.sample(f"{self.name}_weekday_contrasts", prior, infer={REPORTED: False})
            factors = jnp.exp(jnp.sum(_ZERO_SUM_BASIS * contrasts[None], axis=1))
            factors = numpyro.deterministic(f"{self.name}_weekday", factors / jnp.mean(factors))
            week = jax.lax.dynamic_slice_in_dim(jnp.tile(factors, 2), self.first_weekday, 7)
            effect = jnp.tile(week, -(-days // 7))[:days, None]
        return Reporting(jnp.broadcast_to(fraction, (days, fraction.shape[1])), effect, self.overdispersion(days))

    def events(self, trajectory: Trajectory) -> Float[Array, "day group"]:
        """The true quantity on each day."""
        parts = [trajectory.flows[:, edge] for edge in self.edges]
        parts += [trajectory.states[1:, compartment] for compartment in self.compartments]
        return sum(parts[1:], parts[0])

    def expected(self, events: Float[Array, "day group"], reporting: Reporting) -> Float[Array, "row series"]:
        """``sum over the period's days t of weekday_t * fraction_t * sum_l delay_l * events_(t - l)``."""
        if self.delay is not None:
            events = delayed(events, jnp.asarray(self.delay))
        return self.periods.total(events * reporting.fraction * reporting.weekday_effect)


def delayed(events: Float[Array, "day group"], delay: Float[Array, " lag"]) -> Float[Array, "day group"]:
    """Convolve with a delay distribution. Nothing happened before day 0."""
    longest = len(delay) - 1
    padded = jnp.pad(events, ((longest, 0), (0, 0)))

    def add_lag(lag: Array, total: Array) -> Array:
        return total + delay[lag] * jax.lax.dynamic_slice_in_dim(padded, longest - lag, len(events))

    return jax.lax.fori_loop(0, len(delay), add_lag, jnp.zeros_like(events))
