"""Maximum likelihood and its profiles, against SciPy."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import jaxepi as je

pytestmark = pytest.mark.usefixtures("quietly")
ILL = np.array([700, 930, 520, 610, 330, 390, 300, 150, 210, 110])
COUNTS = je.read_counts(pd.Series(ILL, pd.date_range("2024-01-01", periods=10)))


def recovering(gamma, **parameters):
    """With no transmission, 1000 * exp(-gamma t) are ill. The priors are far from what the counts say."""
    observe = {"ill": je.Prevalence("I", overdispersion=dist.LogNormal(0.0, 0.3))}
    parameters = {"beta": 0.0, "gamma": gamma} | parameters
    return je.Model(je.catalogue.sir(), population=2000, initial={"I": 1000}, parameters=parameters, observe=observe)


def log_likelihood(gamma, overdispersion):
    mean = 1000 * np.exp(-gamma * np.arange(1, 11))
    return scipy.stats.nbinom(1 / overdispersion, 1 / (1 + overdispersion * mean)).logpmf(ILL).sum()


def profiled(gamma):
    return -scipy.optimize.minimize_scalar(lambda log: -log_likelihood(gamma, np.exp(log)), bounds=(-9, 3)).fun


def test_without_the_prior_it_is_scipys_maximum_and_profile():
    model = recovering(dist.LogNormal(-0.7, 0.1))
    estimate = je.optimise(model, COUNTS, prior=False, profile="gamma")
    best = scipy.optimize.minimize(lambda logs: -log_likelihood(*np.exp(logs)), [-2, -2], tol=1e-10)
    found = [estimate.parameters[name] for name in ("gamma", "ill_overdispersion")]
    np.testing.assert_allclose(found, np.exp(best.x), rtol=2e-3)
    assert estimate.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    floor = -best.fun - scipy.stats.chi2(1).ppf(0.95) / 2
    ends = [scipy.optimize.brentq(lambda gamma: profiled(gamma) - floor, found[0], far) for far in (0.05, 0.5)]
    np.testing.assert_allclose(estimate.interval("gamma", 0.95), ends, rtol=1e-3)
    assert ends[0] < estimate.summary.loc["gamma", "q5"] < estimate.summary.loc["gamma", "q95"] < ends[1]

    given = je.optimise(model, COUNTS, prior=False, profile={"gamma": [0.2, 0.1, 0.19]})
    np.testing.assert_allclose(given.profile["log_likelihood"], list(map(profiled, [0.1, 0.19, 0.2])), atol=1e-3)
    assert (np.isnan(given.interval("gamma")[1]), given.findings.codes) == (True, ["open-interval"])
    assert np.isnan(je.optimise(model, COUNTS, prior=False, profile={"gamma": [0.05, 0.6]}).interval("gamma")).all()


def test_a_nowcasts_uncertainty_is_no_prior_to_leave_out(float64):
    learnt = replace(COUNTS, log_shares=np.stack([np.zeros((10, 1)), np.full((10, 1), 0.01)]))
    density = replace(recovering(dist.LogNormal()).log_density(learnt), without_prior=True)
    assert density.sites[-1].name == "ill_completeness_factors"
    assert float(jax.jit(type(density).log_prior)(density, np.array([-1.0, -2, 3]))) == pytest.approx(
        scipy.stats.norm.logpdf(3)
    )


@pytest.mark.slow
def test_an_unknown_that_the_counts_cannot_tell_has_an_open_interval():
    model = recovering(je.Formula("a * b"), a=dist.LogNormal(), b=dist.LogNormal())
    estimate = je.optimise(model, COUNTS, prior=False, profile="a")
    assert np.isnan(estimate.interval("a")).all()
    assert "no lower or upper limit to a" in repr(estimate)


@pytest.mark.parametrize(
    ("gamma", "options", "message"),
    [
        (dist.LogNormal(), {"profile": "R0"}, "give that the prior"),
        (dist.LogNormal(), {"profile": True}, "the name of an unknown"),
        (dist.LogNormal(), {"profile": "gama"}, "Did you mean 'gamma'"),
        (dist.LogNormal(), {"profile": "gamma", "engine": "particle"}, "without noise"),
        (je.RandomWalk(0.2), {"prior": False}, "no useful maximum over gamma_scale"),
    ],
)
def test_what_has_no_profile_is_refused(gamma, options, message):
    with pytest.raises(je.InputError, match=message):
        je.optimise(recovering(gamma), COUNTS, **options)
