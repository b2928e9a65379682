"""From a trajectory to the expected count in each reporting period."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxepi.core.disease import Disease
from jaxepi.core.observations import EXPECTED, ReportingNoise
from jaxepi.core.rates import names_read
from jaxepi.models.flows import Rates
from jaxepi.models.parameters import REPORTED, Run, Value, first_day
from jaxepi.models.population.counts import BinomialCount, OwnNoise, ReportedCount
from jaxepi.models.population.epidemic import Trajectory
from jaxepi.models.population.positive_tests import Screening, Sensing

WEEKDAY_SD = 0.5
"""The prior standard deviation of the log weekday effects, within the plane where they sum to 0."""

_ZERO_SUM_BASIS = scipy.linalg.helmert(7).T


class Periods(eqx.Module):
    """The days that each count covers. ``series`` is the groups, or 1 for counts of their total.

    Attributes:
        row_of_day: The row to which each day adds; ``rows`` for none.
        counts: The reports, with 0 where there is none.
        observed: False where there is no report.
        opens: True on the first day of a period, and of the periods that would follow the last.
        last_days: The last day of each row.
        regular: (first day, length) if the rows are equal and follow one another, which is quicker.
    """

    row_of_day: Int[ArrayLike, "day series"]
    counts: Float[ArrayLike, "row series"]
    observed: Bool[ArrayLike, "row series"]
    opens: Bool[ArrayLike, "day series"]
    last_days: Int[ArrayLike, " row"]
    regular: tuple[int, int] | None = eqx.field(static=True)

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

    def by_day(self, cells: Any) -> Array:
        """Values for each row, placed on its last day, with zeros between."""
        cells = jnp.asarray(cells)
        return jnp.zeros(np.shape(self.opens), cells.dtype).at[self.last_days].set(cells, mode="drop")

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
    """A stream's parameters in one draw. ``daily`` holds those with a leading day axis, to be scanned over.

    ``first_fraction`` is the share reported at the start, on an average weekday. ``constants`` are the parameters
    that a noise of the user's own reads.
    """

    first_fraction: Float[Array, " _"]
    daily: dict[str, Float[Array, "day _"]]
    overdispersion: Float[Array, "*series"]
    testing: dict[str, Float[Array, "*group"]]
    constants: dict[str, Float[Array, "*group"]]
    largest_fraction: Float[Array, ""]


class Expectation(NamedTuple):
    """Counts have this mean, and variance ``mean + overdispersion * mean**2``; it is negative for a binomial."""

    mean: Float[Array, "*batch row series"]
    overdispersion: Float[Array, "*batch _ _"]


class Stream(eqx.Module):
    """One kind of report: of flows along ``edges``, of people in ``compartments``, or of positive tests.

    Attributes:
        delay: The probabilities of a report 0, 1, 2... days after the event.
        first_weekday: The weekday of day 0, Monday being 0; ``None`` for no weekday effect.
        snapshot: Whether every count is of one day's state, so that nothing needs adding up.
        weekday_spread: If each series has its own weekday effect, their standard deviation around the shared one.
        own_noise: A distribution of the user's, in place of the negative binomial.
    """

    name: str = eqx.field(static=True)
    disease: Disease = eqx.field(static=True)
    edges: tuple[int, ...] = eqx.field(static=True)
    compartments: tuple[int, ...] = eqx.field(static=True)
    testing: Screening | None
    reporting: Value
    overdispersion: Value
    binomial: bool = eqx.field(static=True)
    delay: Float[ArrayLike, " lag"] | None
    first_weekday: Int[ArrayLike, ""] | None
    periods: Periods
    snapshot: bool = eqx.field(static=True)
    weekday_spread: Value | None = None
    own_noise: ReportingNoise | None = eqx.field(static=True, default=None)

    def sample_reporting(self, run: Run) -> Reporting:
        """Sample the stream's unknowns."""
        days, fraction = run.days, jnp.atleast_2d(self.reporting(run))
        first_fraction, largest = fraction[0], jnp.max(fraction)
        if self.first_weekday is not None:
            factors = self._weekday_factors(run).reshape(7, -1)
            week = jax.lax.dynamic_slice_in_dim(jnp.tile(factors, (2, 1)), self.first_weekday, 7)
            fraction = fraction * jnp.tile(week, (-(-days // 7), 1))[:days]
        constant, daily = self.testing.sample(run) if self.testing else ({}, {})
        daily = {name: jnp.broadcast_to(x, (days, x.shape[1])) for name, x in (daily | {"fraction": fraction}).items()}
        read = {
            name: first_day(run.usual.course(name).value) for name in names_read(self.own_noise) if name != EXPECTED
        }
        return Reporting(first_fraction, daily, self.overdispersion.at_start(run), constant, read, largest)

    def _weekday_factors(self, run: Run) -> Float[Array, "7 *series"]:
        prior = dist.Normal(0.0, WEEKDAY_SD).expand((6,))
        contrasts = numpyro.sample(f"{self.name}_weekday_contrasts", prior, infer={REPORTED: False})
        if self.weekday_spread is None:
            factors = jnp.exp(jnp.sum(_ZERO_SUM_BASIS * contrasts[None], axis=1))
            return numpyro.deterministic(f"{self.name}_weekday", factors / jnp.mean(factors))
        means = jnp.broadcast_to(contrasts[:, None], (6, np.shape(self.periods.counts)[1]))
        prior = dist.Normal(means, self.weekday_spread(run), validate_args=False)
        own = numpyro.sample(f"{self.name}_weekday_own_contrasts", prior, infer={REPORTED: False})
        factors = jnp.exp(_ZERO_SUM_BASIS @ own)
        return numpyro.deterministic(f"{self.name}_weekday", factors / jnp.mean(factors, axis=0, keepdims=True))

    def sensing(self, reporting: Reporting, today: Rates, state: Float[Array, "compartment group"]) -> Sensing:
        """How the people in each compartment show in this stream today, before any delay and reporting."""
        if self.testing is not None:
            return self.testing.sensing(self.disease, reporting.testing | dict(today), state)
        counted = np.isin(np.arange(len(state)), self.compartments)[:, None]
        return Sensing(jnp.asarray(counted, state.dtype), jnp.ones((), state.dtype), jnp.array(False))

    def expected(self, trajectory: Trajectory, reporting: Reporting) -> Expectation:
        """``sum over the period's days t of fraction_t * sum_l delay_l * events_(t - l)``."""
        states, chance = trajectory.states[1:], jnp.ones((1, 1))
        if self.testing is None:
            parts = [trajectory.flows[:, edge] for edge in self.edges] + [states[:, c] for c in self.compartments]
            events = sum(parts[1:], parts[0])
        else:
            sensed = jax.vmap(lambda today, state: self.sensing(reporting, today, state))(reporting.daily, states)
            events, chance = jnp.sum(sensed.weights * states, axis=1), sensed.chance
        if self.delay is not None:
            events = delayed(events, jnp.asarray(self.delay))
        reports = events * reporting.daily["fraction"]
        mean = self.periods.total(reports)
        if not self.binomial:
            return Expectation(mean, jnp.reshape(reporting.overdispersion, (1, -1)))
        squares = self.periods.total(reports * chance * reporting.daily["fraction"])
        return Expectation(mean, -squares / jnp.where(mean > 1e-100, mean, 1.0) ** 2)

    def noise(
        self, expectation: Expectation, constants: Rates, feasible: Bool[ArrayLike, ""] = True, seen: Any = True
    ) -> dist.Distribution:
        """The distribution of the counts. Those that are not ``seen`` must be 0, and then add nothing."""
        if self.own_noise is not None:
            return OwnNoise(self.own_noise, expectation.mean, dict(constants), feasible, seen)
        # Masking the mean keeps a missing row out of the gradient too.
        mean = expectation.mean if seen is True else jnp.where(seen, expectation.mean, 0.0)
        return (BinomialCount if self.binomial else ReportedCount)(mean, expectation.overdispersion, feasible)

    def observe(self, expectation: Expectation, reporting: Reporting, feasible: Bool[Array, ""]) -> None:
        """Declare the counts to numpyro. They are impossible unless the model is ``feasible``."""
        seen, counts = self.periods.observed, self.periods.counts
        if isinstance(seen, np.ndarray) and not seen.all():
            # ArviZ would take each missing row for an observation.
            parts = expectation, reporting.constants, counts
            cells, constants, counts = jax.tree.map(lambda x: jnp.broadcast_to(x, seen.shape)[seen][:, None], parts)
            numpyro.sample(self.name, self.noise(cells, constants, feasible), obs=counts)
        else:
            numpyro.sample(self.name, self.noise(expectation, reporting.constants, feasible, seen), obs=counts * seen)


def delayed(events: Float[Array, "day group"], delay: Float[Array, " lag"]) -> Float[Array, "day group"]:
    """Convolve with a delay distribution. Nothing happened before day 0."""
    longest = len(delay) - 1
    padded = jnp.pad(events, ((longest, 0), (0, 0)))

    def add_lag(lag: Array, total: Array) -> Array:
        return total + delay[lag] * jax.lax.dynamic_slice_in_dim(padded, longest - lag, len(events))

    return jax.lax.fori_loop(0, len(delay), add_lag, jnp.zeros_like(events))
