"""The chain binomial and the jump SDE."""

from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats

import jaxepi as je
from jaxepi.models.binomial import binomial_quantile
from jaxepi.models.population.moments import move_covariance

pytestmark = pytest.mark.usefixtures("float64")

KEYS = np.asarray(jax.random.split(jax.random.PRNGKey(0), 20_000))
chains = jax.jit(jax.vmap(je.kernels.simulate_chain_binomial, (0, None)))
paths = jax.jit(jax.vmap(je.kernels.simulate_jump_sde, (0, None)))


def within_error(draws, expected):
    return np.all(np.abs(np.mean(draws, axis=0) - expected) <= 4.5 * scipy.stats.sem(np.asarray(draws), axis=0) + 1e-9)


@pytest.mark.parametrize(
    ("trials", "chance"), [(1, 0.5), (19, 0.5), (20, 0.5), (40, 0.9), (1e6, 9.9e-6), (1e6, 1e-5), (3e8, 0.3)]
)
def test_binomial_quantiles_are_within_the_stated_error(trials, chance):
    uniform = (np.arange(400_000) + 0.5) / 400_000
    draws = np.sort(jax.jit(binomial_quantile)(uniform, np.full_like(uniform, trials), np.full_like(uniform, chance)))
    points = np.unique(draws)
    gap = np.searchsorted(draws, points, "right") / len(draws) - scipy.stats.binom.cdf(points, int(trials), chance)
    assert np.abs(gap).max() < 1e-4


def two_regions(state, stepping, **rates):
    rates = {"beta": 0.4, "sigma": 0.1, "gamma": 0.07, "mu": 0.01} | rates
    return je.kernels.Epidemic(
        je.catalogue.seird(), np.array(state, float), rates, 1, np.array([[1, 0.2], [0.2, 1]]), stepping=stepping
    )


@pytest.mark.slow
def test_the_covariance_is_that_of_the_papers_appendix_and_of_simulation():
    epidemic = two_regions([[800, 300], [90, 0], [100, 200], [5, 0], [5, 0]], je.Stepping(1, "linear"))
    p = 0.4 * (100 / 1000 + 0.2 * 200 / 500)
    s, e, i, r, d = 800 * p * (1 - p), 90 * 0.1 * 0.9, 100, 0.07, 0.01
    stay = 1 - r - d
    appendix = [
        [s, -s, 0, 0, 0],
        [-s, s + e, -e, 0, 0],
        [0, -e, e + i * (r + d) * stay, -i * r * stay, -i * d * stay],
        [0, 0, -i * r * stay, i * r * (1 - r), -i * r * d],
        [0, 0, -i * d * stay, -i * r * d, i * d * (1 - d)],
    ]
    change = np.array([[(c == edge.target) - (c == edge.source) for edge in epidemic.disease.edges] for c in range(5)])
    derived = np.asarray(move_covariance(epidemic, epidemic.rates, jnp.array(epidemic.initial))[0][..., 0])
    np.testing.assert_allclose(change @ derived @ change.T, appendix, atol=1e-10)
    noise = np.asarray(chains(KEYS, epidemic).states[:, 1, :, 0]) - [800 * (1 - p), 81 + 800 * p, 101, 12, 6]
    assert within_error(noise, 0)
    assert within_error(noise[:, :, None] * noise[:, None], appendix)


@pytest.mark.slow
def test_one_person_with_two_fast_exits_leaves_once():
    epidemic = two_regions([[0, 1], [0, 0], [1, 0], [0, 0], [0, 0]], je.Stepping(1), gamma=5.0, mu=5.0)
    run = chains(KEYS, epidemic)
    assert run.ok.all()
    assert run.states.min() == 0
    assert within_error(run.states[:, 1, 3:, 0], (1 - np.exp(-10)) / 2)


def sir(days=10, beta=0.3, gamma=0.1, initial=(9900, 100, 0), **options):
    return je.kernels.Epidemic(
        je.catalogue.sir(), np.array(initial, float)[:, None], {"beta": beta, "gamma": gamma}, days, **options
    )


@pytest.mark.slow
def test_fine_steps_match_the_ode_and_coarse_ones_their_own_r0():
    large = sir(150, 0.5, 0.25, (1e9 - 1e5, 1e5, 0))
    ode = je.kernels.solve_on_grid(large).states[:, :, 0]
    fine = jax.jit(je.kernels.simulate_chain_binomial)(KEYS[0], replace(large, stepping=je.Stepping(64))).states[
        :, :, 0
    ]
    assert float(np.log(fine[12, 1] / fine[2, 1])) == pytest.approx(float(np.log(ode[12, 1] / ode[2, 1])), rel=0.015)
    assert float(fine[-1, 2]) == pytest.approx(float(ode[-1, 2]), rel=0.005)
    daily = replace(large, stepping=je.Stepping(1))
    r0 = float(je.kernels.basic_reproduction_number(daily))
    attack = float(chains(KEYS[:1], daily).states[0, -1, 2, 0]) / 1e9
    assert r0 == pytest.approx(0.5 / (1 - np.exp(-0.25)))
    assert attack == pytest.approx(1 - np.exp(-r0 * attack), abs=5e-4)


def shocked(volatility=0.0, jump_rate=0.0, height=1.0, **options):
    return sir(shocks=je.kernels.Shocks(((0, 0),), volatility, jump_rate, height), **options)


@pytest.mark.slow
def test_without_noise_the_sde_is_the_ode():
    np.testing.assert_allclose(
        paths(KEYS[:2000], shocked()).states[0], je.kernels.solve_on_grid(sir(), 4).states, rtol=1e-10
    )


def test_violent_noise_conserves_people_and_too_many_jumps_are_flagged():
    run = paths(KEYS[:2000], shocked(5.0, 3.0, 50.0))
    assert run.states.min() >= 0
    np.testing.assert_allclose(run.states.sum(axis=2), 1e4)
    assert within_error(np.asarray(run.ok), scipy.stats.poisson.cdf(6, 3) ** 10)


def test_jumps_come_at_their_rate_and_at_exact_times():
    # Far from saturation, with no other change, each jump doubles I.
    doubling = paths(KEYS[:2000], shocked(0.0, 0.4, beta=0.0, gamma=0.0, initial=(1e15, 1, 0)))
    assert within_error(np.log2(doubling.states[:, -1, 1, 0]), 4)
    # One huge jump infects everyone, who then recover at rate 1, so what is left tells the jump's time.
    left = paths(KEYS[:2000], shocked(0.0, 0.4, 1e12, beta=0.0, gamma=1.0, initial=(1e6, 1, 0))).states[:, 1, 1, 0]
    times = 1 + np.log(left[left > 100] / 1e6)
    assert scipy.stats.kstest(np.asarray(times), scipy.stats.truncexpon(0.4, scale=2.5).cdf).pvalue > 1e-3


def test_the_strong_order_is_one_half_against_geometric_brownian_motion():
    epidemic = sir(1, 0.0, 0.0, (1e15, 1, 0), shocks=je.kernels.Shocks(((0, 0),), 0.6, jumps_per_day=0))

    class Path(diffrax.AbstractPath):
        values: jax.Array
        t0, t1 = 0, 1

        def evaluate(self, t0, t1=None, left=True):
            return (self.values[jnp.round(t1 * 256).astype(int)] - self.values[jnp.round(t0 * 256).astype(int)])[None]

    wiener = np.pad(np.random.default_rng(0).normal(0, 1 / 16, (4000, 256)).cumsum(axis=1), ((0, 0), (1, 0)))

    def error(steps):
        end = jax.jit(
            jax.vmap(lambda w: je.kernels.simulate_jump_sde(KEYS[0], epidemic, steps, brownian=Path(w)).states[1, 1, 0])
        )
        return np.abs(end(wiener) - np.exp(0.6 * wiener[:, -1] - 0.18)).mean()

    assert np.log(error(16) / error(256)) / np.log(16) == pytest.approx(0.5, abs=0.04)


@pytest.mark.slow
def test_pathwise_gradients_match_finite_differences():
    @jax.jit
    @jax.value_and_grad
    def size(x):
        return je.kernels.simulate_jump_sde(
            KEYS[1], shocked(x[1], 0.5, dist.Uniform(0.5 * x[2], x[2]), beta=x[0]), 2
        ).states[-1, 2, 0]

    point = np.array([0.3, 0.1, 1.0])
    differences = [(size(point + step)[0] - size(point - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert np.abs(differences).min() > 1
    np.testing.assert_allclose(size(point)[1], differences, rtol=1e-5)
