"""A fitted model run on past its counts, as it stands or under a scenario."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
import xarray as xr

from jaxepi.binding.population.fitted import Fitted
from jaxepi.binding.population.layout import periods_of
from jaxepi.binding.population.noise import draw_coupled_counts
from jaxepi.binding.timeline import Timeline
from jaxepi.core import arguments
from jaxepi.core.errors import InputError, JaxepiWarning, NumericalError, unknown_name
from jaxepi.core.keys import key_from
from jaxepi.core.observations import Prevalence
from jaxepi.core.rates import Scale
from jaxepi.data.counts import Counts
from jaxepi.models.density import Values, log_density_of
from jaxepi.models.parameters import Scaled
from jaxepi.models.population.joint import JointModel

MAX_HORIZON = 3650


def checked_horizon(days: int) -> int:
    """A horizon in days as an int."""
    return arguments.whole_number("The horizon in days", days, 1, MAX_HORIZON)


@dataclass(frozen=True, eq=False)
class Projection:
    """Future ``counts`` and ``expected`` counts by stream, with the longer model and the draws that gave them."""

    fitted: Fitted
    scenario: tuple[Scale, ...]
    joint: JointModel
    values: Values
    counts: dict[str, xr.DataArray]
    expected: dict[str, xr.DataArray]

    @property
    def first_day(self) -> int:
        """The model day on which the scenario begins."""
        return min(self.fitted.bound.timeline.day_of(scale.start, "scenario") for scale in self.scenario)

    def reproduction_number(self) -> xr.DataArray:
        """R(t) on the fitted and the future days."""
        return self.fitted.reproduction_number(self.joint, self.values)

    def expected_from(self, first_day: int) -> dict[str, xr.DataArray]:
        """``expected``, after those for the fitted rows from a model day on."""
        bound, joint = self.fitted.bound, self.joint
        if first_day >= bound.timeline.days:
            return self.expected
        streams = (
            replace(s, periods=periods_of(bound.data[s.name], bound.timeline, joint.days)) for s in joint.streams
        )
        with jax.enable_x64():
            fitted = self.fitted.engine.predict(replace(joint, streams=tuple(streams)), self.values).streams
        joined = {}
        for (name, rows), stream in zip(bound.data.items(), fitted, strict=True):
            past = bound.by_row(stream.expected, rows)[:, rows.last_days - bound.timeline.origin >= first_day]
            joined[name] = xr.concat(
                [past.assign_coords(draw=self.expected[name]["draw"]), self.expected[name]], "date"
            )
        return joined


@jax.enable_x64()
def project(fit: Fitted, days: int, scenario: tuple[Scale, ...], seed: int) -> Projection:
    """Run every posterior draw on. Random walks take new steps, and counts get new noise."""
    bound = fit.bound
    seed = arguments.checked_seed(seed)
    draws = len(next(iter(fit.latent.values())))
    timeline = bound.timeline
    today = timeline.origin + timeline.days - 1
    future = partial(_future_rows, today=today, last_day=today + checked_horizon(days))
    rows = {
        name: future(counts, isinstance(fit.model.observe[name], Prevalence)) for name, counts in bound.data.items()
    }
    arguments.check_storage(draws * sum(counts.values.size for counts in rows.values()), "Shorten the horizon.")
    joint = bound.extended(max(int(counts.last_days[-1]) for counts in rows.values()) + 1 - timeline.origin, rows)
    values = fit.engine.with_keys(dict(fit.latent), seed)
    for index, site in enumerate(site for site in log_density_of(joint).sites if site.name not in fit.latent):
        # Time first, so that a longer horizon continues the steps of a shorter one.
        steps = np.random.default_rng(key_from(seed, 5, index)).normal(size=(site.shape[0], draws, *site.shape[1:]))
        values[site.name] = np.swapaxes(steps, 0, 1)
    for scale in scenario:
        joint = _scaled(joint, scale, timeline, fit.engine.filters)
    _check_reporting(fit, scenario)
    prediction = fit.engine.project(joint, values, timeline.days)
    solved = _check_failures(np.asarray(prediction.ok))
    counts, expected = {}, {}
    for index, (name, stream) in enumerate(zip(rows, prediction.streams, strict=True)):
        random = np.random.default_rng(key_from(seed, 6, index))
        # Failed draws still use up their random numbers, so the rest stay paired across scenarios.
        means = np.where(solved[:, None, None], stream.expected, 0.0)
        counts[name] = bound.by_row(draw_coupled_counts(random, means, stream.overdispersion), rows[name]).rename(name)[
            solved
        ]
        expected[name] = bound.by_row(means, rows[name]).rename(name)[solved]
    values = {name: draws[solved] for name, draws in values.items()}
    return Projection(fit, scenario, joint, values, counts, expected)


def _future_rows(counts: Counts, snapshots: bool, today: int, last_day: int) -> Counts:
    period = counts.period
    days = counts.last_days[-1] + period * np.arange(1, math.ceil((last_day - counts.last_days[-1]) / period) + 1)
    days = days[days > today]
    shape = (len(days), counts.values.shape[1])
    return replace(
        counts, last_days=days, values=np.full(shape, np.nan), spans=np.full(shape, 1 if snapshots else period)
    )


def _scaled(joint: JointModel, scale: Scale, timeline: Timeline, filtered: bool) -> JointModel:
    if not isinstance(scale, Scale):
        raise InputError(f"A scenario is made of Scale(parameter, factor, start), not {scale!r}.")
    streams = {f"{stream.name}_reporting": stream for stream in joint.streams}
    if scale.parameter not in (*joint.rates, *streams):
        raise unknown_name("parameter", scale.parameter, (*joint.rates, *streams), "scenario")
    day = timeline.day_of(scale.start, "scenario")
    earliest = timeline.days if filtered else 1  # A filter's states rest on the counts, so its past is fixed.
    if not earliest <= day < joint.days:
        first, last = (str(label)[:10] for label in timeline.labels(np.array([earliest, joint.days - 1])))
        raise InputError(
            f"The scenario starts on {scale.start}, but must start from {first} to {last}, where the forecast ends."
        )
    if day < timeline.days:
        message = (
            f"The scenario starts on {scale.start}, before the counts end, "
            "so it shows what would have happened instead."
        )
        warnings.warn(message, JaxepiWarning, stacklevel=4)
    scaled = partial(Scaled, factor=np.float64(scale.factor), first_day=np.array(day))
    if scale.parameter in joint.rates:
        return replace(joint, rates=joint.rates | {scale.parameter: scaled(joint.rates[scale.parameter])})
    streams[scale.parameter] = replace(streams[scale.parameter], reporting=scaled(streams[scale.parameter].reporting))
    return replace(joint, streams=tuple(streams.values()))


def _check_reporting(fit: Fitted, scenario: tuple[Scale, ...]) -> None:
    for name, stream in fit.model.observe.items():
        factor = math.prod(scale.factor for scale in scenario if scale.parameter == f"{name}_reporting")
        drawn = fit.latent.get(f"{name}_reporting")
        fraction = stream.reporting if drawn is None else float(np.median(drawn))
        if isinstance(fraction, int | float) and factor * fraction > 1 + 1e-9:
            raise InputError(f"The scenario would report {factor * fraction:.0%} of {name}. Use a smaller factor.")


def _check_failures(solved: np.ndarray) -> np.ndarray:
    cause = (
        f"{np.sum(~solved):,} of {len(solved):,} draws reach impossible probabilities, too many jumps, "
        "or rates too fast to solve"
    )
    if np.mean(~solved) > 0.01:
        raise NumericalError(f"{cause}. Use a milder scenario or a shorter horizon.")
    if not solved.all():
        warnings.warn(f"{cause}, and are left out of the forecast.", JaxepiWarning, stacklevel=4)
    return solved
