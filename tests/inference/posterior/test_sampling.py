"""The samplers against posteriors that are known by quadrature."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxepi.inference.posterior.laplace import sample_laplace
from jaxepi.inference.posterior.mode import find_mode
from jaxepi.inference.posterior.numpyro_nuts import sample_with_numpyro
from jaxepi.inference.posterior.nuts import Nuts
from jaxepi.results.arviz_bridge import ess_and_r_hat

# Effects measured so unevenly that neither the centred nor the non-centred form avoids a funnel.
ERRORS = np.geomspace(0.02, 20, 12)
MEASURED = np.random.default_rng(0).normal(0, np.hypot(0.5, ERRORS))
STARTS = np.random.default_rng(1).normal(size=(100, 13))


class Funnel(eqx.Module):
    measured: np.ndarray
    precision_powers = np.array([-2.0] + [0.0] * 12)

    def __call__(self, position):
        log_scale, effects = position[0], position[1:]
        prior = -0.5 * (log_scale / 1.5) ** 2 - 0.5 * jnp.sum((effects / jnp.exp(log_scale)) ** 2) - 12 * log_scale
        return prior - 0.5 * jnp.sum(((self.measured - effects) / ERRORS) ** 2)


class Twins(eqx.Module):
    precision_powers = np.zeros(1)

    def __call__(self, position):
        return jnp.logaddexp(-50 * (position[0] - 1) ** 2, -50 * (position[0] + 1) ** 2)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


def exact_moments():
    grid = np.linspace(-8, 5, 4001)
    spread = np.hypot(np.exp(grid)[:, None], ERRORS)
    weights = scipy.stats.norm.pdf(grid, 0, 1.5) * scipy.stats.norm.pdf(MEASURED, 0, spread).prod(axis=1)
    return np.average(grid, weights=weights), np.average(grid**2, weights=weights)


def ignore(steps):
    return None


def by_blackjax(density, mode):
    nuts = Nuts(density, mode, 4, seed=0)
    nuts.warm_up(300, 0.85, ignore)
    return nuts.sample(1000, ignore)


def by_numpyro(density, mode):
    options = {"chains": 4, "warmup": 300, "draws": 1000, "target_accept": 0.85}
    return sample_with_numpyro(density, mode, seed=0, progress=ignore, **options)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [by_blackjax, by_numpyro])
def test_a_funnel_is_sampled_exactly_in_a_few_steps(sampler):
    draws = sampler(Funnel(MEASURED), find_mode(Funnel(MEASURED), STARTS))
    for power, exact in enumerate(exact_moments(), start=1):
        values = draws.positions[..., 0] ** power
        assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(min(ess_and_r_hat(values)[0], values.size / 2))
    assert not draws.stats["diverging"].any()
    assert draws.stats["n_steps"].mean() < 12


def test_the_laplace_approximation_does_not_collapse_the_scale():
    log_scale = sample_laplace(Funnel(MEASURED), find_mode(Funnel(MEASURED), STARTS), 2000, 0).positions[0, :, 0]
    mean, square = exact_moments()
    spread = np.sqrt(square - mean**2)
    assert abs(log_scale.mean() - mean) < 0.3 * spread
    assert log_scale.std() == pytest.approx(spread, rel=0.15)


def test_the_whitening_has_the_jacobian_and_inverse_that_it_claims():
    whitening = find_mode(Funnel(MEASURED), STARTS).whitening
    gaps = []
    for white in STARTS[:3]:
        position, log_jacobian = whitening.position(white)
        gaps.append(np.linalg.slogdet(jax.jacobian(lambda w: whitening.position(w)[0])(white))[1] - log_jacobian)
        np.testing.assert_allclose(whitening.white(np.asarray(position)), white, atol=1e-8)
    assert np.ptp(gaps) < 1e-9


def test_a_second_mode_shows_in_r_hat():
    draws = by_blackjax(Twins(), find_mode(Twins(), 2 * STARTS[:, :1]))
    assert ess_and_r_hat(draws.positions[..., 0])[1] > 1.1
