import itertools

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from jaxepi.models.population.noises.counts import ReportedCount, count_log_probability

COUNT, MEAN, SPREAD = np.array(
    list(itertools.product([0.0, 1, 7, 8, 250, 1e6], [1e-30, 0.3, 7, 260, 1.001e6], [1e-4, 0.1, 0.125, 30]))
).T
log_probability = jax.jit(count_log_probability)


def by_scipy(count, mean, spread):
    phi = 1 / spread
    gammas = scipy.special.gammaln(count + phi) - scipy.special.gammaln(phi) - scipy.special.gammaln(count + 1)
    return gammas + count * np.log(mean / (mean + phi)) - phi * np.log1p(mean / phi)


def test_it_is_the_negative_binomial_and_at_zero_the_poisson(float64):
    np.testing.assert_allclose(
        log_probability(COUNT, MEAN, SPREAD), by_scipy(COUNT, MEAN, SPREAD), rtol=1e-9, atol=1e-8
    )
    np.testing.assert_allclose(log_probability(COUNT, MEAN, 0.0), scipy.stats.poisson.logpmf(COUNT, MEAN), rtol=1e-9)


def test_gradients_match_the_closed_forms(float64):
    by_mean, by_spread = jax.jit(jax.vmap(jax.grad(count_log_probability, (1, 2))))(COUNT, MEAN, SPREAD)
    np.testing.assert_allclose(by_mean, (COUNT - MEAN) / (MEAN + SPREAD * MEAN**2), rtol=1e-6, atol=1e-9)
    phi, digamma = 1 / SPREAD, scipy.special.digamma
    by_phi = digamma(COUNT + phi) - digamma(phi) - np.log1p(MEAN / phi) + (MEAN - COUNT) / (MEAN + phi)
    np.testing.assert_allclose(by_spread, -by_phi * phi**2, rtol=1e-6, atol=1e-6)


def test_float32_is_accurate_for_counts_of_a_million():
    assert log_probability(1e6, 1.001e6, 1e-4) == pytest.approx(by_scipy(1e6, 1.001e6, 1e-4), abs=1e-3)


@pytest.mark.parametrize("spread", [0.0, 0.2])
def test_a_mean_of_zero_is_never_nan(spread):
    value, slopes = jax.jit(jax.value_and_grad(count_log_probability, (1, 2)))(0.0, 0.0, spread)
    assert value == 0
    assert np.isfinite(slopes).all()
    assert log_probability(3.0, 0.0, spread) == -np.inf


def test_samples_have_the_stated_variance():
    draws = np.asarray(jax.jit(lambda key: ReportedCount(np.full(20_000, 20.0), 0.25).sample(key))(jax.random.key(0)))
    squares = (draws - 20.0) ** 2
    assert abs(draws.mean() - 20) < 4 * np.sqrt(120 / len(draws))
    assert abs(squares.mean() - 120) < 4 * scipy.stats.sem(squares)


@pytest.mark.parametrize("overdispersion", [1e-7, 1e-3, 0.05, 0.9, 40.0])
def test_the_written_derivatives_are_those_of_the_gamma_functions(overdispersion, float64):
    count, mean = (x.ravel() for x in np.meshgrid([0.0, 1, 2, 7, 8, 9, 140, 3e4], [0.02, 1, 7.5, 150, 2.9e4]))
    size = 1 / overdispersion
    # The difference of two digammas, summed out so that it stays exact near the Poisson.
    by_size = np.array([np.sum(1 / (size + np.arange(y, dtype=np.longdouble))) for y in count])
    by_size += (mean - count) / (np.longdouble(size) + mean) - np.log1p(mean / np.longdouble(size))
    by_count = scipy.special.digamma(count + size) - scipy.special.digamma(count + 1) - np.log1p(size / mean)
    found = jax.vmap(jax.grad(count_log_probability, (0, 1, 2)), (0, 0, None))(count, mean, overdispersion)
    np.testing.assert_allclose(found[0][count > 0], by_count[count > 0], rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(found[1], (count - mean) / (mean * (1 + overdispersion * mean)), rtol=1e-12)
    np.testing.assert_allclose(found[2], (-(size**2) * by_size).astype(float), rtol=1e-6, atol=1e-8)
