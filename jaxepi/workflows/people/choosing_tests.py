"""From traced risks to a list of names."""

import warnings

import jax
import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, JaxepiWarning
from jaxepi.inference.people import allocation
from jaxepi.models.density import parameters_at
from jaxepi.models.flows import members
from jaxepi.models.people.chains import Parameters, exposures, forward_step, transitions
from jaxepi.workflows import arguments
from jaxepi.workflows.people.approximate_tracing import ApproximateTrace
from jaxepi.workflows.people.binding import BoundPeople
from jaxepi.workflows.people.gibbs_tracing import GibbsTrace
from jaxepi.workflows.values import known_numbers

RULES = ("risk", "paper", "split", "pools")
KNOWN_FOR_DAYS = 10

Traced = GibbsTrace | ApproximateTrace


def is_person(bound: BoundPeople) -> np.ndarray:
    """Which nodes are people, not places."""
    return np.ones(bound.around.people, bool) if bound.around.places is None else ~np.asarray(bound.around.places)


def allocate(
    run: Traced, budget: int | None, rule: str, penalty: float | None, share: float, largest_pool: int
) -> pd.DataFrame:
    """See ``Trace.allocate``."""
    if (budget is None) == (penalty is None):
        raise InputError("Give either a budget or a penalty.")
    bound = run.bound
    disease = run.bound.joint.disease
    people = np.flatnonzero(is_person(run.bound))
    infected = (members(disease, disease.infected) @ run.probabilities[-1]).clip(0, 1)
    unknown = ~_known_cases(bound)
    risk = (infected * unknown)[people]
    names = np.fromiter(bound.contacts.people, object)

    # Everyone's uncertainty costs more than the tracing itself, so only the rules that use it ask for it.
    everyones = run.uncertainty(people) if budget is None or rule in ("paper", "split") else None
    spread = 0 * risk if everyones is None else everyones * unknown[people]

    def rows(chosen: np.ndarray) -> pd.DataFrame:
        who = people[chosen]
        uncertainty = run.uncertainty(who) if everyones is None else everyones[chosen]
        return pd.DataFrame({"person": names[who], "p_infected": infected[who], "uncertainty": uncertainty})

    if budget is None:
        weight = np.asarray(allocation.relaxed_allocation(risk, spread, float(known_numbers(penalty, "The penalty"))))
        chosen = np.argsort(-weight, kind="stable")[: np.sum(weight > 0)]
        return rows(chosen).assign(weight=weight[chosen])
    if arguments.whole_number("The budget", budget, 0, 10**12) > len(people):
        warnings.warn(
            f"The budget of {budget:,} is more than the {len(people):,} people, so everyone is listed.",
            JaxepiWarning,
            stacklevel=3,
        )
    budget, (parameters, tomorrow) = min(int(budget), len(people)), _tomorrow(run)
    detectable = ((np.asarray(bound.evidence.detects)[0] @ tomorrow) * unknown)[people].clip(0, 1)
    if arguments.one_of("rule", rule, RULES) == "pools":
        accuracy = float(parameters.sensitivity[0]), float(parameters.false_positive[0])
        largest = arguments.whole_number("largest_pool", largest_pool, 1, 1000)
        if np.asarray(bound.evidence.linear)[0] and largest > 1:
            raise InputError(
                "A linear pool tells no more than a test of one member, so there are none to choose. Use the risk rule."
            )
        pools = allocation.choose_pools(detectable, budget, *accuracy, largest)
        numbers = np.repeat(np.arange(1, len(pools) + 1), [len(pool) for pool in pools])
        return rows(np.concatenate([np.zeros(0, int), *pools])).assign(pool=numbers)
    if rule == "split":
        chosen = allocation.split_budget(risk, spread, budget, float(known_numbers(share, "The share", 1)))
    else:
        chosen = allocation.best((detectable if rule == "risk" else risk**2 + spread**2) + unknown[people], budget)
    return rows(chosen)


def budget_curve(run: Traced) -> pd.DataFrame:
    """See ``Trace.budget_curve``."""
    disease = run.bound.joint.disease
    candidates = is_person(run.bound) & ~_known_cases(run.bound)
    objective = allocation.left_untested(
        (members(disease, disease.infected) @ run.probabilities[-1])[candidates],
        run.uncertainty(np.flatnonzero(candidates)),
    )
    return pd.DataFrame({"budget": range(len(objective)), "objective": objective})


def _known_cases(bound: BoundPeople) -> np.ndarray:
    known, results = np.zeros(bound.around.people, bool), bound.tests
    if results is not None:
        alone = results.members[~results.members["test"].duplicated(keep=False)]
        tests = results.table.iloc[alone["test"]]
        recent = (tests["kind"] == 0) & (tests["result"] == 1) & (tests["day"] >= bound.around.days - KNOWN_FOR_DAYS)
        known[alone["person"].to_numpy()[recent]] = True
    return known


def _tomorrow(run: Traced) -> tuple[Parameters, np.ndarray]:
    if isinstance(run, ApproximateTrace):
        return run.parameters, np.asarray(run.beliefs.tomorrow)
    disease, around = run.bound.joint.disease, run.bound.around

    @jax.jit
    def one_more_day(position: jax.Array, today: jax.Array) -> tuple[Parameters, jax.Array]:
        parameters = parameters_at(run.prior, position)
        moves = transitions(
            disease, parameters.rates, exposures(disease, parameters.rates, around, around.days - 1, tuple(today))
        )
        return parameters, jax.numpy.stack(forward_step(moves, tuple(today)))

    return jax.device_get(one_more_day(run.centre, run.probabilities[-1]))
