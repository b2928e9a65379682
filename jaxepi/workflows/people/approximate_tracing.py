"""Everyone's risk by the mean-field model or by diffusion-reaction, with rates learnt from the evidence."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxepi.core.errors import InputError
from jaxepi.data.dates import day_label
from jaxepi.inference.parallel import map_batches
from jaxepi.inference.people.mean_field import Beliefs, smooth_people
from jaxepi.inference.people.neighbour_chaos import Response, expand_responses
from jaxepi.inference.people.risk_models import RiskModel
from jaxepi.inference.posterior.mode import find_mode
from jaxepi.models.density import LogDensity, log_density_of, parameters_at
from jaxepi.models.flows import peak_hazard
from jaxepi.models.people.chains import Parameters
from jaxepi.workflows.convergence import Verdict, judge, summarise
from jaxepi.workflows.people.binding import BoundPeople
from jaxepi.workflows.people.labelling import values_dataset
from jaxepi.workflows.people.responses import responses_of
from jaxepi.workflows.sampling import SamplerSettings, sample
from jaxepi.workflows.unknowns import check_unknowns, prior_positions_of

SMALL_LOG = 300_000
"""Up to this many meetings and person-days, rates are learnt and messages are passed until they settle."""

_MOST_EULER_STEPS = 2000
_UNSETTLED = 0.05


@dataclass(frozen=True)
class ApproximateTrace:
    """Beliefs at the posterior's mode, or at the priors' medians if nothing was learnt."""

    bound: BoundPeople
    model: RiskModel
    parameters: Parameters
    beliefs: Beliefs
    posterior: xr.Dataset
    verdict: Verdict

    @property
    def probabilities(self) -> np.ndarray:
        """By day, compartment and person."""
        return np.asarray(self.beliefs.probabilities)

    def uncertainty(self, people: np.ndarray) -> np.ndarray:
        """The standard deviation of these people's risk, by chaos of degree 3 over their 5 strongest contacts."""
        if not len(people):
            return np.zeros(0)
        with jax.enable_x64():
            theirs = jax.tree.map(lambda part: part[people], self.responses(5))
            coefficients = map_batches(lambda batch: expand_responses(*batch, 3).coefficients, theirs)
        return np.sqrt(np.sum(coefficients[:, 1:] ** 2, axis=1))

    def responses(self, count: int) -> tuple[Response, np.ndarray]:
        """Each person's response to their strongest contacts on the last day, and those contacts' recent risks."""
        return responses_of(
            self.model,
            self.parameters,
            self.probabilities,
            np.asarray(self.beliefs.tomorrow),
            self.model.around.days - 1,
            count,
        )

    def as_known(self, days: list[int], draws: int) -> np.ndarray:
        """By day, compartment and person, given that day's evidence and earlier, at the same rates."""
        found = []
        with jax.enable_x64():
            for day in days:
                model = replace(self.model, evidence=self.model.evidence.up_to(day))
                found.append(_beliefs(model, self.parameters, _passes(self.bound))[0].probabilities[day])
        return np.array(found)


def size_of(bound: BoundPeople) -> int:
    """Meetings plus person-days."""
    return (
        sum(int(np.sum(np.asarray(rows.count))) for rows in bound.around.meetings.values())
        + bound.around.days * bound.around.people
    )


def trace_approximately(
    bound: BoundPeople, diffusing: bool, solver: str, settings: SamplerSettings | None
) -> ApproximateTrace:
    """Learn the unknowns by ``settings``, or with none take their priors' medians; then find everyone's risk."""
    prior = log_density_of(bound.joint)
    starts = (
        prior_positions_of(check_unknowns(prior), settings.seed if settings else 0) if prior.size else np.zeros((1, 0))
    )
    steps = (
        euler_steps(bound, _parameters(prior, np.quantile(starts, 0.95, axis=0)))
        if diffusing and solver == "euler"
        else None
    )
    model = RiskModel(bound.joint, bound.around, bound.evidence, diffusing, steps)
    positions = np.median(starts, axis=0)[None, None]
    verdict = Verdict((), np.nan, np.nan)
    if settings is not None and prior.size:
        density = LogDensity(model, prior.sites)
        mode = find_mode(density, starts, starts=1)
        sampled = sample(
            density,
            mode,
            settings,
            lambda run: judge(summarise(values_dataset(bound, prior, run.positions)), run.stats),
        )
        positions = sampled.draws.positions
        verdict = sampled.verdict if settings.method == "nuts" else verdict
    parameters = jax.device_get(_parameters(prior, np.median(np.concatenate(positions), axis=0)))
    beliefs, change = jax.device_get(_beliefs(model, parameters, _passes(bound)))
    _check_possible(bound, beliefs)
    if change > _UNSETTLED and _passes(bound) > 1:
        verdict = Verdict(
            (*verdict.problems, f"Message passing still moves a probability by {change:.2f}. Use the gibbs method."),
            np.nan,
            np.nan,
        )
    return ApproximateTrace(bound, model, parameters, beliefs, values_dataset(bound, prior, positions), verdict)


def euler_steps(bound: BoundPeople, parameters: Parameters) -> int:
    """Enough steps a day to keep every probability positive at the best-connected person."""
    busiest = 0.0
    for rows in bound.around.meetings.values():
        spans = set(zip(np.asarray(rows.start).tolist(), np.asarray(rows.count).tolist(), strict=True))
        days = ([column[start : start + count] for column in rows.columns] for start, count in spans)
        busiest += max(np.bincount(np.concatenate(day[:2]), np.tile(day[2], 2), 1).max() for day in days)
    rates = sum(float(np.max(peak_hazard(flow, parameters.rates))) for flow in bound.joint.disease.flows)
    steps = int(np.ceil(1.05 * (float(np.max(parameters.diffusion)) * busiest + rates) + 1e-9))
    if steps > _MOST_EULER_STEPS:
        raise InputError(
            f"Someone's contacts weigh {busiest:,.0f} in one day, so diffusion would need {steps:,} steps a day. "
            "Scale the weights down, lower the diffusion coefficients, or use the mean-field method."
        )
    return steps


def _passes(bound: BoundPeople) -> int:
    return 40 if size_of(bound) <= SMALL_LOG else 1


_parameters = jax.jit(parameters_at)


@partial(jax.jit, static_argnums=2)
def _beliefs(model: RiskModel, parameters: Parameters, passes: int) -> tuple[Beliefs, Any]:
    if model.diffusing:
        return model.filter(parameters), 0.0
    return smooth_people(model.joint.disease, parameters, model.around, model.evidence, passes)


def _check_possible(bound: BoundPeople, beliefs: Beliefs) -> None:
    contacts, results = bound.contacts, bound.tests
    for day, person in np.argwhere(np.asarray(beliefs.impossible)):
        own = results.table.iloc[results.members["test"][results.members["person"] == person]] if results else None
        rows = [] if own is None else list(own["place"][own["day"] == day])
        raise InputError(
            f"{rows[-1] + ': ' if rows else ''}the evidence on {contacts.people[person]} on "
            f"{day_label(contacts.first_day + day, contacts.dated)} contradicts the rest. Correct it, give tests a "
            "sensitivity and specificity below 1, or let infection come from outside."
        )
    if not np.isfinite(np.asarray(beliefs.probabilities)).all():
        raise InputError("The diffusion is too stiff to solve. Scale the weights down, or use the mean-field method.")
