"""Methods for people on a contact graph."""

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, ArrayLike, Float, Int

from jaxepi.inference.chaos import Expansion
from jaxepi.inference.people.coupled import CoupledData
from jaxepi.inference.people.gibbs import as_top_level_api
from jaxepi.inference.people.mean_field import Beliefs, filter_people, smooth_people
from jaxepi.inference.people.neighbour_chaos import RiskMoments, expand_responses, update_responses
from jaxepi.inference.people.responses import responses_of
from jaxepi.inference.people.risk_models import RiskModel
from jaxepi.models.people.arrays import PeopleArrays
from jaxepi.models.people.chains import Parameters
from jaxepi.models.people.clusters import Clustered
from jaxepi.models.people.simulation import advance_people, simulate_states
from jaxepi.models.site_values import typical_parameters


def simulate_people(key: Array, arrays: PeopleArrays, parameters: Parameters) -> Int[Array, "day person"]:
    """Everyone's compartment on each day.

    A person leaves theirs with probability ``1 - exp(-total hazard)``. The hazard of infection is
    ``rate * sum(weight * infectiousness)`` over those whom they meet.

    >>> rates = {"beta_per_contact": 0.05, "gamma": 0.2}
    >>> model = je.PeopleModel(je.catalogue.sis(), parameters=rates, initial={"I": 0.1})
    >>> arrays = model.arrays(je.graphs.random_daily(20, days=10))
    >>> je.kernels.simulate_people(jax.random.key(0), arrays, arrays.at()).shape
    (10, 20)
    """
    return simulate_states(key, arrays.joint.disease, parameters, arrays.around)


def step_people(
    arrays: PeopleArrays,
    parameters: Parameters,
    day: ArrayLike,
    states: Int[ArrayLike, " person"],
    uniforms: Float[ArrayLike, " person"],
) -> Int[Array, " person"]:
    """One day of ``simulate_people``: a person moves if their uniform number is below ``1 - exp(-total hazard)``.

    Policies that are given the same numbers differ only by their effects.

    >>> rates = {"beta_per_contact": 0.05, "gamma": 0.2}
    >>> model = je.PeopleModel(je.catalogue.sis(), parameters=rates, initial={"I": 0.1})
    >>> arrays = model.arrays(je.graphs.random_daily(20, days=10))
    >>> je.kernels.step_people(arrays, arrays.at(), 0, jnp.ones(20, int), jnp.zeros(20)).sum().item()
    0
    """
    moving = jnp.asarray(states), jnp.asarray(uniforms)
    return advance_people(arrays.joint.disease, parameters.rates, arrays.around, day, *moving)


def mean_field_filter(arrays: PeopleArrays, parameters: Parameters) -> Beliefs:
    """Each day given the evidence so far, taking people as independent.

    Person i escapes infection with probability ``product over meetings of 1 - P(j infectious) (1 - exp(-hazard))``,
    and each day's evidence enters by Bayes' rule.

    >>> rates = {"beta_per_contact": 0.05, "gamma": 0.2}
    >>> model = je.PeopleModel(je.catalogue.sis(), parameters=rates, initial={"I": 0.1})
    >>> arrays = model.arrays(je.graphs.random_daily(20, days=10))
    >>> def infected(rate):
    ...     return je.kernels.mean_field_filter(arrays, arrays.at(beta_per_contact=rate)).tomorrow[1].sum()
    >>> bool(jax.jit(jax.grad(infected))(0.05) > 0)
    True
    """
    return filter_people(arrays.joint.disease, parameters, arrays.around, arrays.evidence)


def mean_field_smoother(
    arrays: PeopleArrays, parameters: Parameters, passes: int = 1, circles: Clustered | None = None
) -> Beliefs:
    """Each day given all the evidence, by belief propagation: ``belief = past * evidence * own future * contacts'``.

    It goes back and forward until the beliefs settle, or ``passes`` times. That number is static, and only one pass
    has a reverse-mode gradient. With ``arrays.circles(parameters)``, all the meetings of a pair or a small group are
    one factor, which takes some dozens of passes.

    >>> rates = {"beta_per_contact": 0.05, "gamma": 0.2}
    >>> model = je.PeopleModel(je.catalogue.sis(), parameters=rates, initial={"I": 0.1})
    >>> arrays = model.arrays(je.graphs.random_daily(20, days=10))
    >>> je.kernels.mean_field_smoother(arrays, arrays.at()).probabilities.shape
    (10, 2, 20)
    """
    return smooth_people(arrays.joint.disease, parameters, arrays.around, arrays.evidence, passes, circles)[0]


def diffusion_filter(arrays: PeopleArrays, parameters: Parameters, steps: int | None = None) -> Beliefs:
    """Each day given the evidence so far, under ``dX/dt = -kappa L X + reactions`` (Ubaru et al., 5 to 8).

    L is the day's graph Laplacian. It takes ``steps`` Euler steps a day, a static number such as
    ``arrays.euler_steps`` gives, or by default adaptive ones.

    >>> rates = {"beta_per_contact": 0.05, "gamma": 0.2}
    >>> model = je.PeopleModel(je.catalogue.sis(), parameters=rates, initial={"I": 0.1})
    >>> arrays = model.arrays(je.graphs.random_daily(20, days=10))
    >>> je.kernels.diffusion_filter(arrays, arrays.at(), 8).probabilities.shape
    (10, 2, 20)
    """
    return RiskModel(arrays, True, steps).filter(parameters)


def gibbs(arrays: PeopleArrays, *, ordered: tuple[str, ...] = (), single_site: bool = False) -> SamplingAlgorithm:
    """The exact sampler of Gholamalian et al., as blackjax's ``init(position, key)`` and ``step(key, state)``.

    A step draws each history in proportion to ``p(history | others) * p(evidence) * p(contacts' moves)``, then some
    households and pools jointly, and then the unknowns. It returns the state, with its ``position`` and its
    ``histories`` by person and day, and an info whose ``probabilities`` by person, day and compartment average to the
    posterior's. ``ordered`` and ``single_site`` are as in ``trace``. Make the sampler outside ``jit``, since it sorts
    the meetings by person.

    >>> rates = {"beta_per_contact": 0.05, "gamma": 0.2}
    >>> model = je.PeopleModel(je.catalogue.sis(), parameters=rates, initial={"I": 0.1})
    >>> arrays = model.arrays(je.graphs.random_daily(20, days=10))
    >>> sampler = je.kernels.gibbs(arrays)
    >>> state = sampler.init(arrays.prior.sample_prior(jax.random.key(0)))
    >>> state, info = jax.jit(sampler.step)(jax.random.key(1), state)
    >>> info.probabilities.shape
    (20, 10, 2)
    """
    data = jax.device_put(CoupledData.of(arrays, typical_parameters(arrays.prior).rates))
    return as_top_level_api(arrays.prior, arrays.around, data, ordered=tuple(ordered), single_site=single_site)


def risk_expansions(
    arrays: PeopleArrays,
    parameters: Parameters,
    beliefs: Beliefs,
    day: int,
    contacts: int = 5,
    degree: int = 3,
    diffusing: bool = False,
) -> Expansion:
    """Each person's risk after ``day`` as a polynomial in their strongest contacts' risks (Ubaru et al., 3.1).

    The inputs are those risks before that day's evidence, distributed as over the days so far. The function is the
    mean-field or the ``diffusing`` model's own day for that person, with other contacts as they are believed to be.
    The result has a leading axis of people. The contacts are chosen in NumPy, so call it outside ``jit``.

    >>> rates = {"beta_per_contact": 0.05, "gamma": 0.2}
    >>> model = je.PeopleModel(je.catalogue.sis(), parameters=rates, initial={"I": 0.1})
    >>> arrays = model.arrays(je.graphs.random_daily(20, days=10))
    >>> beliefs = je.kernels.mean_field_filter(arrays, arrays.at())
    >>> jax.vmap(lambda one: one.variance)(je.kernels.risk_expansions(arrays, arrays.at(), beliefs, 9, 2)).shape
    (20,)
    """
    return expand_responses(*responses_of(arrays, parameters, beliefs, day, contacts, diffusing), degree)


def risk_moments(
    arrays: PeopleArrays,
    parameters: Parameters,
    beliefs: Beliefs,
    day: int,
    contacts: int = 5,
    degree: int = 3,
    diffusing: bool = False,
    alone: bool = False,
) -> RiskMoments:
    """``risk_expansions``, updated by Bayes' rule on the contacts' tests and symptoms of ``day`` (Ubaru et al., 3.1).

    A contact of risk x has the likelihood ``x * P(evidence | infected) + (1 - x) * P(evidence | not)``. The result has
    each person's ``mean`` and ``variance``, and the risk ``predicted`` at their contacts' present risks. ``alone``
    leaves all other contacts out, as the paper does. Call it outside ``jit``.

    >>> rates = {"beta_per_contact": 0.05, "gamma": 0.2}
    >>> model = je.PeopleModel(je.catalogue.sis(), parameters=rates, initial={"I": 0.1})
    >>> arrays = model.arrays(je.graphs.random_daily(20, days=10))
    >>> beliefs = je.kernels.mean_field_filter(arrays, arrays.at())
    >>> je.kernels.risk_moments(arrays, arrays.at(), beliefs, 9, 2).variance.shape
    (20,)
    """
    return update_responses(*responses_of(arrays, parameters, beliefs, day, contacts, diffusing, alone=alone), degree)
