"""Everyone's risk by the mean-field model or by diffusion-reaction, with rates learnt from the evidence."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxepi.binding.people.layout import BoundPeople
from jaxepi.binding.people.traced import Traced
from jaxepi.binding.people.venues import groups_by_kind, surroundings
from jaxepi.binding.unknowns import check_unknowns
from jaxepi.compilation.programs import program
from jaxepi.core.contact_arrays import Surroundings
from jaxepi.core.errors import InputError, NumericalError
from jaxepi.core.verdict import SETTLED
from jaxepi.data.text.dates import day_label
from jaxepi.inference.chains import Draws
from jaxepi.inference.parallel import map_batches
from jaxepi.inference.people.mean_field import Beliefs, smooth_people
from jaxepi.inference.people.neighbour_chaos import update_responses
from jaxepi.inference.people.responses import responses_of
from jaxepi.inference.people.risk_models import RiskModel
from jaxepi.inference.posterior.mode import find_mode
from jaxepi.inference.posterior.samplers import Sampler, sample
from jaxepi.inference.posterior.settings import SamplerSettings
from jaxepi.models.density import LogDensity, log_density_of, parameters_at
from jaxepi.models.people.chains import Parameters
from jaxepi.models.people.clusters import Clustered
from jaxepi.models.site_values import prior_positions_of
from jaxepi.workflows.sampling import Assessor

SMALL_LOG = 300_000
"""Up to this many meetings and person-days, rates are learnt."""
_SETTLING_LOG = 1_500_000
"""Up to this many, messages are passed until they settle, with clusters. Above it there is one pass back."""

_MOST_PASSES, _MOST_SMALL_PASSES = 150, 400
_LARGEST_IN_PAIRS, _MOST_PAIR_DAYS = 40, 250_000

_MOST_WORK = 1e9
"""Draws times the log's size, beyond which the filter is not run again at every draw for ArviZ."""
_UNSETTLED = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class ApproximateTrace(Traced):
    """Beliefs at the posterior's mode, or at the priors' medians if nothing was learnt."""

    model: RiskModel
    beliefs: Beliefs
    clustered: Clustered | None

    @property
    def manner(self) -> str:
        if self.model.diffusing:
            return ""
        if self.clustered is None:
            return (
                "The log is large, so there was one pass forward and back. That counts each repeated meeting afresh, "
                "and overstates the risk in households."
            )
        groups, pairs, left = np.asarray(self.clustered.counts)
        joint = f" The repeated meetings of {groups:,} small groups and {pairs:,} pairs were each taken as a whole."
        rest = f" Those of {left:,} pairs were counted afresh each day, which overstates their risk."
        crowds = " Members of large groups were taken as independent." if self.clustered.rest.crowds else ""
        return "Messages were passed repeatedly." + joint * bool(groups + pairs) + rest * bool(left) + crowds

    def tomorrow(self) -> np.ndarray:
        return np.asarray(self.beliefs.tomorrow)

    def uncertainty(self, people: np.ndarray) -> np.ndarray:
        """By chaos of degree 3 over their 5 strongest contacts, updated on those contacts' evidence today."""
        if not len(people):
            return np.zeros(0)
        today, diffusing = self.bound.around.days - 1, self.model.diffusing
        with jax.enable_x64():
            model, theirs = responses_of(
                self.model.arrays,
                parameters=self.parameters(),
                beliefs=self.beliefs,
                day=today,
                count=5,
                diffusing=diffusing,
                people=people,
            )
            return np.sqrt(map_batches(lambda batch: update_responses(model, batch, 3).variance, theirs))

    def as_known(self, days: list[int], draws: int) -> np.ndarray:
        parameters, arrays = self.parameters(), self.model.arrays
        so_far = (replace(self.model, arrays=replace(arrays, evidence=arrays.evidence.up_to(day))) for day in days)
        found = (_beliefs(model, parameters, self.clustered)[0].probabilities for model in so_far)
        return np.array([probabilities[day] for probabilities, day in zip(found, days, strict=True)])

    def chances_of_positives(self) -> np.ndarray | None:
        """Each from the evidence of the days before it."""
        positions = np.concatenate(self.draws.positions)
        if len(positions) * self.bound.around.size > _MOST_WORK:
            return None
        chances = map_batches(partial(_predicted_chances, self.prior, self.model), positions, min(len(positions), 20))
        return chances.reshape(*self.draws.positions.shape[:2], -1)


def trace_approximately(
    bound: BoundPeople, diffusing: bool, solver: str, sampler: Sampler | None, settings: SamplerSettings
) -> ApproximateTrace:
    """Learn the unknowns by a ``sampler``, or with none take their priors' medians; then find everyone's risk."""
    prior, seed = log_density_of(bound.joint), 0 if sampler is None else settings.seed
    starts = prior_positions_of(check_unknowns(prior), seed) if prior.size else np.zeros((1, 0))
    steps = None
    if diffusing and solver == "euler":
        steps = bound.arrays.euler_steps(parameters_at(prior, np.quantile(starts, 0.95, axis=0)))
    model = RiskModel(bound.arrays, diffusing, steps)
    draws, verdict = Draws(np.median(starts, axis=0)[None, None], {}), SETTLED
    if sampler is not None and prior.size:
        density = LogDensity(model, prior.sites)
        mode = find_mode(density, starts, starts=1, prober=sampler.prober)
        draws, verdict = sample(sampler, density, mode, replace(settings, judge=Assessor(bound, prior)))
        verdict = verdict if sampler.caveat is None else SETTLED
    parameters = jax.device_get(parameters_at(prior, np.median(np.concatenate(draws.positions), axis=0)))
    settling = not diffusing and bound.around.size <= _SETTLING_LOG
    clustered = replace(bound.arrays, around=_in_pairs(bound)).circles(parameters) if settling else None
    beliefs, change = jax.device_get(_beliefs(model, parameters, clustered))
    _check_possible(bound, beliefs, diffusing)
    if change > _UNSETTLED:
        unsettled = f"Message passing still moves a probability by {change:.2f}. Use the gibbs method."
        verdict = replace(SETTLED, problems=(*verdict.problems, unsettled))
    return ApproximateTrace(
        bound=bound,
        prior=prior,
        draws=draws,
        posterior=bound.posterior(prior, draws.positions),
        probabilities=np.asarray(beliefs.probabilities),
        verdict=verdict,
        seed=seed,
        model=model,
        beliefs=beliefs,
        clustered=clustered,
    )


def _in_pairs(bound: BoundPeople) -> Surroundings:
    """With classes and the like written out as pairs where that is cheap, since pairs can be clusters."""
    sizes = np.array([len(group) for groups in groups_by_kind(bound.contacts).values() for group in groups], int)
    pairs = np.sum(sizes[sizes <= _LARGEST_IN_PAIRS] ** 2) / 2
    if not bound.around.crowds or pairs * bound.around.days > _MOST_PAIR_DAYS:
        return bound.around
    return surroundings(bound.joint.disease, bound.contacts, bound.tests, _LARGEST_IN_PAIRS + 1)


@program()
def _beliefs(model: RiskModel, parameters: Parameters, clustered: Clustered | None) -> tuple[Beliefs, Any]:
    if model.diffusing:
        return model.filter(parameters), 0.0
    arrays, around = model.arrays, model.arrays.around
    passes = 1 if clustered is None else _MOST_PASSES if around.days * around.people > 20_000 else _MOST_SMALL_PASSES
    return smooth_people(arrays.joint.disease, parameters, arrays.around, arrays.evidence, passes, clustered)


@program()
def _predicted_chances(prior: LogDensity, model: RiskModel, positions: jax.Array) -> jax.Array:
    def one(position: jax.Array) -> jax.Array:
        parameters = parameters_at(prior, position)
        return model.arrays.evidence.chance_of_positive(parameters, model.filter(parameters).predicted)

    return jax.lax.map(one, positions)


def _check_possible(bound: BoundPeople, beliefs: Beliefs, diffusing: bool) -> None:
    contacts, results = bound.contacts, bound.tests
    impossible = np.argwhere(np.asarray(beliefs.impossible))
    if len(impossible):
        day, person = impossible[0]
        own = results.table.iloc[results.members["test"][results.members["person"] == person]] if results else None
        rows = [] if own is None else list(own["place"][own["day"] == day])
        raise InputError(
            f"{rows[-1] + ': ' if rows else ''}the evidence on {contacts.people[person]} on "
            f"{day_label(contacts.first_day + day, contacts.dated)} contradicts the rest. Correct it, give tests a "
            "sensitivity and specificity below 1, or let infection come from outside."
        )
    if np.isfinite(np.asarray(beliefs.probabilities)).all():
        return
    if diffusing:
        raise InputError("The diffusion is too stiff to solve. Scale the weights down, or use the mean-field method.")
    raise NumericalError("Message passing gave probabilities that are not numbers. Use the gibbs method.")
