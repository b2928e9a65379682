"""The particle filter's gradient against enumeration, a closed form, and the UKF."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.optimize
import scipy.stats

import jaxepi as je
from tests.inference.filters.test_filters import TINY_REPORTS, counts_of, exact_filter, tiny

pytestmark = pytest.mark.usefixtures("quietly")


def runs(arrays, names, point, particles, count):
    """Each run's log likelihood and gradient."""

    def log_likelihood(values, key):
        parameters = arrays.at(**dict(zip(names, values, strict=True)))
        return je.kernels.particle_filter(key, arrays, parameters, particles).log_likelihood

    with jax.enable_x64():
        both = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood), (None, 0)))
        return jax.device_get(both(jnp.array(point), jax.random.split(jax.random.key(0), count)))


def assert_within_error(samples, expected, largest_error):
    error = scipy.stats.sem(samples)
    assert np.all(np.abs(samples.mean(axis=0) - expected) < 4 * error), (samples.mean(axis=0), expected, error)
    assert np.all(error < largest_error), error


@pytest.mark.slow
@pytest.mark.thorough
def test_the_gradient_is_that_of_enumeration_in_both_rates_and_the_start():
    def exact(point):
        beta, gamma, infected = point
        one, two = (exact_filter(TINY_REPORTS, beta, gamma, first)[0] for first in (1, 2))
        return (2 - infected) * one + (infected - 1) * two

    point = np.array([1.5, 0.3, 1.4])
    arrays = tiny().replace(initial={"I": dist.Uniform(1.0, 2.0)}).arrays(counts_of(TINY_REPORTS))
    values, slopes = runs(arrays, ("beta", "gamma", "initial_I"), point, 60, 4000)
    expected = scipy.optimize.approx_fprime(point, exact) / exact(point)
    # The estimate of the likelihood, and so of its slope, has no bias at any number of particles.
    assert_within_error(np.exp(values)[:, None] * slopes / exact(point), expected, np.abs(expected) / 15)


@pytest.mark.slow
def test_the_rate_of_jumps_has_its_slope():
    """One day in which each jump infects about 100, so that the count says how many there were."""
    noise = je.TransmissionNoise(jump_rate=dist.LogNormal(0.0, 1.0), jump_height=1e-3, jumps_per_day=12)
    parts = {"parameters": {"beta": 0, "gamma": 0}, "initial": {"I": 1e5}, "noise": noise}
    model = je.Model(
        je.catalogue.sir(), population=1e9, observe={"new": je.Incidence("S", "I", noise="poisson")}, **parts
    )
    values, slopes = runs(model.arrays(counts_of([300])), ["jump_rate"], [1.0], 500, 50)
    assert np.isfinite(values).all()
    np.testing.assert_allclose(slopes, 3 / 1.0 - 1, atol=1e-6)


def outbreak():
    model = je.Model(
        je.catalogue.seir(),
        population=1e5,
        parameters={"beta": 0.45, "sigma": 0.4, "gamma": 0.25},
        initial={"I": 40},
        stepping=je.Stepping(1),
        observe={"cases": je.Incidence("E", "I", reporting=0.5, overdispersion=0.05)},
    )
    counts = je.simulate(model, 40, engine="chain_binomial").to_counts()
    return model.replace(
        parameters={"beta": dist.LogNormal(-1.0, 1.0)}, initial={"I": dist.LogNormal(3.5, 1.0)}
    ), counts


@pytest.mark.thorough
@pytest.mark.slow
def test_with_larger_counts_it_follows_differences_of_the_likelihood():
    model, counts = outbreak()
    arrays, names, point, steps = model.arrays(counts), ("beta", "initial_I"), np.array([0.44, 30.0]), [0.005, 2.0]
    _, slopes = runs(arrays, names, point, 2000, 40)
    for index, step in enumerate(np.diag(steps)):
        differences = runs(arrays, names, point + step, 2000, 40)[0] - runs(arrays, names, point - step, 2000, 40)[0]
        gaps = slopes[:, index] - differences / (2 * steps[index])
        assert_within_error(gaps, 0, abs(slopes[:, index].mean()) / 10)


@pytest.mark.thorough
@pytest.mark.slow
def test_optimise_finds_the_exact_mode_where_the_ukf_does_not():
    reports, prior = [1, np.nan, 0, 0, 0, 0], dist.LogNormal(0.0, 2.0)
    exact = scipy.optimize.minimize_scalar(
        lambda x: x**2 / 8 - np.log(exact_filter(reports, np.exp(x), 0.3)[0]), (-1, 1)
    )
    found = {name: je.optimise(tiny(prior), counts_of(reports), engine=name) for name in ("ukf", "particle")}
    errors = {name: abs(np.log(estimate.parameters["beta"]) - exact.x) for name, estimate in found.items()}
    # The posterior's standard deviation is about 1.
    assert errors["particle"] < 0.05 < errors["ukf"]
    at_estimate = exact_filter(reports, float(found["particle"].parameters["beta"]), 0.3)[0]
    assert found["particle"].log_likelihood == pytest.approx(np.log(at_estimate), abs=0.1)
