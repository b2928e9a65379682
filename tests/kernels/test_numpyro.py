"""Our models inside a user's own numpyro model."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density

import jaxepi as je
from jaxepi.results.arviz_bridge import arviz
from tests.kernels.test_transformations import EVIDENCE, PEOPLE

MODEL, COUNTS = je.boarding_school()
VALUES = {"beta": 1.7, "gamma": 0.5, "in_bed_overdispersion": 0.1}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize("make", [lambda: MODEL.log_density(COUNTS), lambda: PEOPLE.log_density(**EVIDENCE)])
def test_a_density_in_a_factor_counts_once(make):
    def outer(position):
        density = make()
        density.constrain(position), density.log_prior(position), density.sample_prior(jax.random.key(0))
        numpyro.factor("x", density(position))

    def both(position):
        total, sites = log_density(outer, (position,), {}, {})
        assert list(sites) == ["x"]
        return total, make()(position)

    np.testing.assert_allclose(*jax.jit(both)(np.full(make().size, -0.5)))


def test_a_workflow_is_unseen_by_outer_handlers():
    with handlers.trace() as sites, handlers.substitute(data={"beta": 99.0}):
        drawn = je.simulate(MODEL, 3).parameters["beta"]
    assert (sites, float(drawn) < 10) == ({}, True)


@pytest.mark.parametrize(
    "traced",
    [
        lambda x: {"parameters": {"beta": dist.LogNormal(x, 0.3)}},
        lambda x: {"parameters": {"beta": dist.Uniform(x, 4.0)}},
        lambda x: {"parameters": {"beta": dist.TruncatedNormal(x, 1.0, low=0.0)}},
        lambda x: {"parameters": {"beta": je.Steps(1.7, {5: 3 * x})}},
        lambda x: {"initial": {"I": 2 * x}},
        lambda x: {"observe": {"in_bed": je.Prevalence("I", reporting=x, delay=dist.Exponential(2.0))}},
    ],
    ids=["prior", "bound", "truncated", "step", "initial", "reporting beside a delay"],
)
def test_any_number_in_a_model_may_be_traced(traced):
    def joint(x):
        return log_density(MODEL.replace(**traced(x)).numpyro_model(COUNTS), (), {}, VALUES)[0]

    value, slope = jax.jit(jax.value_and_grad(joint))(0.6)
    assert float(value) == pytest.approx(float(jax.jit(lambda: joint(0.6))()))
    assert float(slope) == pytest.approx(float(jax.jit(lambda: joint(0.60001) - joint(0.59999))()) / 2e-5, rel=1e-5)


def test_the_ukf_and_people_take_traced_priors():
    def population(mu, **changes):
        model = MODEL.replace(parameters={"beta": dist.LogNormal(mu, 0.5)}, **changes)
        return model.log_density(COUNTS, engine="ukf").log_prior(jnp.zeros(3))

    def people(mu):
        return PEOPLE.replace(parameters={"beta_per_contact": dist.LogNormal(mu, 0.5)}).log_density(**EVIDENCE)(
            jnp.zeros(1)
        )

    for function in (lambda mu: population(mu, stepping=je.Stepping(4)), people):
        assert float(jax.jit(jax.grad(function))(1.0)) == pytest.approx(-1.0 / 0.5**2)
    with pytest.raises(je.InputError, match="stepping=Stepping"):
        jax.grad(population)(1.0)


def test_an_impossible_start_is_rejected_without_a_site_of_its_own():
    model = MODEL.replace(initial={"I": dist.LogNormal(0.0, 3.0)}).numpyro_model(COUNTS)
    assert float(jax.jit(lambda: log_density(model, (), {}, VALUES | {"initial_I": 800.0})[0])()) == -np.inf


@pytest.mark.slow
def test_loo_after_a_users_own_hierarchical_mcmc_with_a_missing_day():
    counts = replace(COUNTS, values=np.where(np.arange(14)[:, None] == 6, np.nan, COUNTS.values))

    def outer():
        prior = dist.LogNormal(numpyro.sample("mu", dist.Normal(0.5, 0.2)), 0.3)
        MODEL.replace(parameters={"beta": prior}).numpyro_model(counts)()

    mcmc = MCMC(
        NUTS(outer, init_strategy=numpyro.infer.init_to_value(values=VALUES)),
        num_warmup=200,
        num_samples=400,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    idata = arviz().from_numpyro(mcmc, log_likelihood=True)
    assert arviz().loo(idata, pointwise=True).pareto_k.size == 13
    # Given beta, mu is normal, and beta is known closely.
    mu, log_beta = mcmc.get_samples()["mu"], np.log(mcmc.get_samples()["beta"]).mean()
    expected = (0.5 / 0.2**2 + log_beta / 0.3**2) / (1 / 0.2**2 + 1 / 0.3**2)
    assert abs(mu.mean() - expected) < 4 * mu.std() / np.sqrt(
        numpyro.diagnostics.effective_sample_size(np.asarray(mu)[None])
    )
