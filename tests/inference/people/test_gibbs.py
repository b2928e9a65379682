"""The Gibbs sampler against enumeration, and Geweke's test of the joint distribution."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats

import jaxepi as je
from jaxepi.binding.people.layout import bind_people
from jaxepi.inference.people import coupled, gibbs, histories
from jaxepi.models.density import parameters_at
from tests.enumeration import exact_marginals

# People 0 and 1 share a home and also meet; 0 and 2 share a contact; pools cut across homes.
MEETINGS = [(0, 0, 1, 1.0), (0, 1, 2, 2.0), (1, 0, 3, 1.0), (1, 2, 3, 1.5), (2, 1, 3, 1.0), (3, 0, 2, 1.0)]
HOMES = [(0, 1)]
TESTS = [(1, [0, 2], 0), (2, [3], 1), (3, [1, 2, 3], 1), (4, [0, 1], 1), (4, [1, 2], 0)]
RATES = {"beta_per_contact": 0.5, "home_per_contact": 0.7, "outside": 0.04, "gamma": 0.4}
CHAINS = 200


@pytest.fixture(autouse=True)
def double_precision(quietly):
    with jax.enable_x64():
        yield


def problem(name, rates, assay, **options):
    contacts = je.Contacts.from_arrays(range(4), 5, *np.transpose(MEETINGS)).with_groups({0: "home", 1: "home"})
    rows = [(day, person, pool, result) for pool, (day, members, result) in enumerate(TESTS) for person in members]
    disease = getattr(je.catalogue, name)().with_channels(outside="outside", group="home")
    model = je.PeopleModel(disease, parameters=rates, assays=assay, **{"initial": {"I": 0.2}} | options)
    bound = bind_people(model, contacts, tests=pd.DataFrame(rows, columns=["time", "person", "pool", "result"]))
    return bound, bound.arrays.prior, coupled.CoupledData.of(bound.arrays, RATES)


def worst_error(name, pooling, single_site):
    """The largest gap from the exact marginals, in standard errors over independent chains."""
    rates = RATES | ({"sigma": 0.8} if name == "seir" else {})
    bound, prior, data = problem(name, rates, je.Assay(0.9, 0.95, pooling))
    sampler = gibbs.as_top_level_api(prior, bound.around, data, single_site=single_site)

    def chain(key):
        return jax.lax.scan(
            lambda state, key: sampler.step(key, state), sampler.init(jnp.zeros(0)), jax.random.split(key, 250)
        )[1]

    means = np.mean(
        jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), CHAINS)).probabilities[:, 100:], axis=1
    )
    exact = exact_marginals(
        "SEIR" if name == "seir" else "SI", [0.2] * 4, MEETINGS, HOMES, rates, TESTS, linear=pooling == "linear"
    )
    return np.max(np.abs(means.mean(axis=0) - exact.transpose(2, 0, 1)) / (scipy.stats.sem(means, axis=0) + 1e-9))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pooling", "single_site"), [("seir", "any", False), ("sis", "linear", False), ("sis", "any", True)]
)
def test_both_kernels_match_the_exact_marginals(name, pooling, single_site):
    assert worst_error(name, pooling, single_site) < 4.5


def geweke_error():
    """Start from a joint draw, then alternate the sampler with fresh evidence. If it is right, nothing drifts."""
    rates = {
        "beta_per_contact": dist.Gamma(2.0, 3.0),
        "home_per_contact": dist.Gamma(2.0, 2.0),
        "outside": dist.Exponential(8.0),
        "gamma": dist.LogNormal(-1.0, 0.5),
    }
    options = {"initial": {"I": dist.Beta(2.0, 5.0)}, "symptoms": {"fever": {"I": dist.Beta(3.0, 2.0), "S": 0.2}}}
    bound, prior, data = problem("sis", rates, je.Assay(dist.Beta(6.0, 2.0), dist.Beta(8.0, 2.0), "linear"), **options)
    ordered = ("outside", "beta_per_contact", "home_per_contact")

    def with_fresh_evidence(key, state):
        parameters, tests = parameters_at(prior, state.position), jnp.arange(len(data.evidence.day))
        share = data.evidence.dilution(tests, coupled.tally(data, parameters, state.histories).positives)
        chance = parameters.false_positive[0] + (parameters.sensitivity[0] - parameters.false_positive[0]) * share
        uniform = jax.random.uniform(key, (len(tests) + 20,))
        results = jnp.where(data.evidence.result < 0, -1, uniform[20:] < chance)
        fever = (uniform[:20].reshape(5, 4) < parameters.symptoms[0][state.histories.T]).astype(jnp.int8)[:, None]
        return eqx.tree_at(lambda d: (d.evidence.result, d.evidence.symptoms), data, (results, fever))

    def statistics(state):
        paths = 1.0 * state.histories
        return jnp.concatenate(
            [
                state.position,
                state.position**2,
                paths.mean(axis=0),
                (paths[0, 1] * paths[3, 2])[None],
                paths.mean() * state.position,
            ]
        )

    def chain(key):
        prior_key, path_key, key = jax.random.split(key, 3)
        position = prior.sample_prior(prior_key)
        parameters = parameters_at(prior, position)
        first = gibbs.init(position, path_key, prior=prior, around=bound.around)

        def alternate(state, keys):
            return gibbs.step(keys[0], state, prior=prior, data=with_fresh_evidence(keys[1], state), ordered=ordered)[
                0
            ], None

        last = jax.lax.scan(alternate, first, jax.random.split(key, (8, 2)))[0]
        return statistics(last) - statistics(first), gibbs.in_order(parameters, ordered)

    drift, allowed = jax.device_get(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 5000)))
    assert np.all(drift[allowed].std(axis=0) > 0.05)
    return np.max(np.abs(drift[allowed].mean(axis=0)) / scipy.stats.sem(drift[allowed], axis=0))


@pytest.mark.slow
@pytest.mark.thorough
def test_the_whole_sampler_passes_gewekes_test():
    assert geweke_error() < 4


@pytest.mark.thorough
@pytest.mark.slow
@pytest.mark.parametrize("check", [geweke_error, lambda: worst_error("sis", "any", False)])
def test_both_checks_fail_without_the_effect_on_neighbours(monkeypatch, check):
    monkeypatch.setattr(
        histories, "effect_on_neighbours", lambda data, parameters, person, old, *_: jnp.zeros((len(old), 2))
    )
    assert check() > 6
