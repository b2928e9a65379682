"""Our R-hat and effective sample sizes against ArviZ's."""

import numpy as np
import pytest
import scipy.signal

from jaxepi.results.arviz_bridge import arviz
from jaxepi.results.diagnostics import ess_and_r_hat


@pytest.mark.parametrize(("chains", "length"), [(4, 1000), (3, 301), (2, 10), (16, 57)])
def test_they_equal_arvizs(chains, length):
    random = np.random.default_rng(length)
    noise = random.normal(size=(chains, length))
    slow, antithetic = (scipy.signal.lfilter([1], [1, -lag], noise) for lag in (0.97, -0.7))
    apart, unlike_spreads = noise + np.arange(chains)[:, None], noise * (1 + np.arange(chains))[:, None]
    draws = np.stack(
        [noise, slow, antithetic, apart, unlike_spreads, np.round(slow), random.standard_cauchy(noise.shape)]
    )
    az = arviz()
    theirs = [[az.ess(x, method="bulk"), az.rhat(x), az.ess(x, method="tail", prob=(0.05, 0.95))] for x in draws]
    np.testing.assert_allclose(np.transpose(ess_and_r_hat(draws)), np.array(theirs, float), rtol=1e-9)


def test_a_constant_has_none_and_one_chain_no_r_hat():
    draws = np.stack([np.full((1, 50), 0.3), np.random.default_rng(0).normal(size=(1, 50))])
    assert np.isnan(ess_and_r_hat(draws)).tolist() == [[True, False], [True, True], [True, False]]
