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
from jaxepi.core.rates import names_read
from jaxepi.core.reporting_noise import EXPECTED, ReportingNoise
from jaxepi.models.flows import Rates
from jaxepi.models.parameters import LATENT, REPORTED, Run, Value, first_day
from jaxepi.models.population.counts import OUTLIERS, BinomialCount, CountWithOutliers, OwnNoise, ReportedCount
from jaxepi.models.population.delays import delayed
from jaxepi.models.population.epidemic import Trajectory
from jaxepi.models.population.measurements import IntervalCensored, Measured, log_probability_within
from jaxepi.models.population.periods import Periods
from jaxepi.models.population.positive_tests import Sampling, Screening, Sensing

WEEKDAY_SD = 0.5
"""The prior standard deviation of the log weekday effects, within the plane where they sum to 0."""

_ZERO_SUM_BASIS = scipy.linalg.helmert(7).T


class Reporting(NamedTuple):
    """A stream's parameters in one draw. ``daily`` holds those with a leading day axis, to be scanned over.

    ``first_fraction`` is the share reported at the start, on an average weekday. ``constants`` are the parameters
    that its noise reads. ``daily`` has the ``fraction`` that is reported, and may have a ``factor`` on
    the row that ends on each day.
    """

    first_fraction: Float[Array, " _"]
    daily: dict[str, Float[Array, "day _"]]
    overdispersion: Float[Array, "*series"]
    testing: dict[str, Float[Array, "*group"]]
    constants: dict[str, Float[Array, "*group"]]
    largest_fraction: Float[Array, ""]
    delay: Float[Array, " lag"] | None = None


class Expectation(NamedTuple):
    """Counts have this mean, and variance ``mean + overdispersion * mean**2``; it is negative for a binomial."""

    mean: Float[Array, "*batch row series"]
    overdispersion: Float[Array, "*batch _ _"]


class Stream(eqx.Module):
    """One kind of report: of flows along ``edges``, of people in ``compartments``, or of positive tests.

    Attributes:
        family: Of the noise: ``"negative_binomial"``, ``"binomial"`` or ``"log_normal"``.
        delay: The probabilities of a report 0, 1, 2... days after the event, ``lags`` in all.
        first_weekday: The weekday of day 0, Monday being 0; ``None`` for no weekday effect.
        snapshot: Whether every count is of one day's state, so that nothing needs adding up.
        weekday_spread: If each series has its own weekday effect, their standard deviation around the shared one.
        own_noise: A distribution of the user's, in place of the negative binomial.
        completeness: The share of each row that is in so far.
        scale: A measurement's value for each share of the population, whose ``sizes`` are by series.
        unit: What one person adds to a rate. Engines work in people, and only users see rates.
        outliers: The chance that a count is from a far wider distribution.
    """

    name: str = eqx.field(static=True)
    disease: Disease = eqx.field(static=True)
    edges: tuple[int, ...] = eqx.field(static=True)
    compartments: tuple[int, ...] = eqx.field(static=True)
    testing: Screening | None
    reporting: Value
    overdispersion: Value
    family: str = eqx.field(static=True)
    delay: Value | None
    first_weekday: Int[ArrayLike, ""] | None
    periods: Periods
    snapshot: bool = eqx.field(static=True)
    weekday_spread: Value | None = None
    own_noise: ReportingNoise | None = eqx.field(static=True, default=None)
    lags: int = eqx.field(static=True, default=1)
    completeness: Value | None = None
    scale: Value | None = None
    sizes: Float[ArrayLike, " series"] | None = None
    unit: Float[ArrayLike, " series"] | None = None
    outliers: Value | None = None

    def sample_reporting(self, run: Run) -> Reporting:
        """Sample the stream's unknowns."""
        days, fraction = run.days, jnp.atleast_2d(self.reporting(run))
        first_fraction, largest = fraction[0], jnp.max(fraction)
        if self.first_weekday is not None:
            factors = self._weekday_factors(run).reshape(7, -1)
            week = jax.lax.dynamic_slice_in_dim(jnp.tile(factors, (2, 1)), self.first_weekday, 7)
            fraction = fraction * jnp.tile(week, (-(-days // 7), 1))[:days]
        constant, daily = self.testing.sample(run) if self.testing else ({}, {})
        read = {
            name: first_day(run.usual.course(name).value) for name in names_read(self.own_noise) if name != EXPECTED
        }
        overdispersion = self.overdispersion.at_start(run)
        read |= {} if self.outliers is None else {OUTLIERS: self.outliers.at_start(run)}
        if self.scale is not None:
            daily["factor"] = jnp.atleast_2d(self.scale(run)) / jnp.maximum(jnp.asarray(self.sizes), 1)[None]
        elif isinstance(self.testing, Sampling):
            daily["factor"] = daily["tested"]
        first_fraction = first_fraction * daily["factor"][0] if "factor" in daily else first_fraction
        if self.completeness is not None:
            daily["factor"] = daily.get("factor", 1.0) * self.periods.by_day(self.completeness(run), 1)
        daily = {name: jnp.broadcast_to(x, (days, x.shape[1])) for name, x in (daily | {"fraction": fraction}).items()}
        delay = None if self.delay is None else self.delay(run)
        return Reporting(first_fraction, daily, overdispersion, constant, read, largest, delay)

    def _weekday_factors(self, run: Run) -> Float[Array, "7 *series"]:
        prior = dist.Normal(0.0, WEEKDAY_SD).expand((6,))
        contrasts = numpyro.sample(f"{self.name}_weekday_contrasts", prior, infer={REPORTED: False})
        if self.weekday_spread is None:
            factors = jnp.exp(jnp.sum(_ZERO_SUM_BASIS * contrasts[None], axis=1))
            return numpyro.deterministic(f"{self.name}_weekday", factors / jnp.mean(factors))
        means = jnp.broadcast_to(contrasts[:, None], (6, np.shape(self.periods.counts)[1]))
        prior = dist.Normal(means, self.weekday_spread(run), validate_args=False)
        own = numpyro.sample(f"{self.name}_weekday_own_contrasts", prior, infer={REPORTED: False, LATENT: True})
        factors = jnp.exp(_ZERO_SUM_BASIS @ own)
        return numpyro.deterministic(f"{self.name}_weekday", factors / jnp.mean(factors, axis=0, keepdims=True))

    def sensing(self, reporting: Reporting, today: Rates, state: Float[Array, "compartment group"]) -> Sensing:
        """How the people in each compartment show in this stream today, before any delay and reporting."""
        if self.testing is not None:
            return self.testing.sensing(self.disease, reporting.testing | dict(today), state)
        counted = np.isin(np.arange(len(state)), self.compartments)[:, None]
        return Sensing(jnp.asarray(counted, state.dtype), jnp.ones((), state.dtype), jnp.array(False))

    def expected(self, trajectory: Trajectory, reporting: Reporting) -> Expectation:
        """``factor * sum over the period's days t of fraction_t * sum_l delay_l * events_(t - l)``."""
        states, chance = trajectory.states[1:], jnp.ones((1, 1))
        if self.testing is None:
            parts = [trajectory.flows[:, edge] for edge in self.edges] + [states[:, c] for c in self.compartments]
            events = sum(parts[1:], parts[0])
        else:
            sensed = jax.vmap(lambda today, state: self.sensing(reporting, today, state))(reporting.daily, states)
            events, chance = jnp.sum(sensed.weights * states, axis=1), sensed.chance
        if reporting.delay is not None:
            events = delayed(events, reporting.delay)
        reports = events * reporting.daily["fraction"]
        total, last_days = self.periods.total(reports), self.periods.last_days
        mean = total * reporting.daily["factor"][last_days] if "factor" in reporting.daily else total
        if self.family != "binomial":
            return Expectation(mean, jnp.reshape(reporting.overdispersion, (1, -1)))
        if isinstance(self.testing, Sampling):
            return Expectation(mean, -1 / reporting.daily["tested"][last_days])
        squares = self.periods.total(reports * chance * reporting.daily["fraction"])
        return Expectation(mean, -squares / jnp.where(total > 1e-100, total, 1.0) ** 2)

    def chance_variance(self, mean: Array) -> Array:
        """The part of a report's variance that is not overdispersion: a count's mean, and none for a measurement."""
        return mean * (self.family != "log_normal")

    def noise(
        self,
        expectation: Expectation,
        constants: Rates,
        feasible: Bool[ArrayLike, ""] = True,
        seen: Any = True,
        limits: Any = None,
    ) -> dist.Distribution:
        """The distribution of the reports. Those not ``seen`` must be 0, and add nothing unless they have limits."""
        if limits is not None:
            censored = self.noise(expectation, constants, seen=limits[..., 1] >= 0)
            within = log_probability_within(censored, jnp.asarray(limits), self.periods.widest)
            return IntervalCensored(self.noise(expectation, constants, feasible, seen), within)
        if self.own_noise is not None:
            return OwnNoise(self.own_noise, expectation.mean, dict(constants), feasible, seen)
        if self.family == "log_normal":
            return Measured(*expectation, feasible, seen)
        # Masking the mean keeps a missing row out of the gradient too.
        mean = expectation.mean if seen is True else jnp.where(seen, expectation.mean, 0.0)
        if OUTLIERS in constants:
            return CountWithOutliers(mean, expectation.overdispersion, feasible, constants[OUTLIERS])
        return (BinomialCount if self.family == "binomial" else ReportedCount)(
            mean, expectation.overdispersion, feasible
        )

    def observe(self, expectation: Expectation, reporting: Reporting, feasible: Bool[Array, ""]) -> None:
        """Declare the counts to numpyro. They are impossible unless the model is ``feasible``."""
        seen, limits, constants = self.periods.observed, self.periods.limits, reporting.constants
        counts = self.periods.counts * seen
        if isinstance(seen, np.ndarray) and not seen.all():
            # ArviZ would take each missing row for an observation.
            known = seen if limits is None else seen | (np.asarray(limits)[..., 1] >= 0)
            parts = expectation, constants, counts, seen
            cells = jax.tree.map(lambda x: jnp.broadcast_to(x, known.shape)[known][:, None], parts)
            expectation, constants, counts, seen = cells
            limits = None if limits is None else np.asarray(limits)[known][:, None]
        numpyro.sample(self.name, self.noise(expectation, constants, feasible, seen, limits), obs=counts)
