"""The UKF against the Kalman filter and filterpy, and the particle filter against enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.linalg
import scipy.stats
from filterpy.kalman import JulierSigmaPoints, UnscentedKalmanFilter

import jaxepi as je
from jaxepi.inference.filters.particles import particle_filter
from jaxepi.inference.posterior.fish_school import fish_school_search

pytestmark = pytest.mark.usefixtures("quietly")


def counts_of(values, step=1, groups=None):
    values = np.reshape(np.array(values, float), (len(values), -1))
    return je.Counts(step * np.arange(1, len(values) + 1) - 1, values, np.full(values.shape, step), False, groups)


def test_a_linear_model_gives_the_kalman_answer_with_sums_gaps_and_a_delay():
    """With no transmission, the daily exits from I are a linear system."""
    stream = je.Incidence("I", "R", reporting=0.5, delay=[0.6, 0.4], noise="poisson")
    options = {"initial": {"I": 1e4}, "stepping": je.Stepping(2), "start": 0}
    model = je.Model(
        je.catalogue.sir(), population=2e4, parameters={"beta": 0, "gamma": 0.1}, observe={"out": stream}, **options
    )
    reports = [800, np.nan, 610]
    result = je.estimate_states(model, counts_of(reports, step=2))

    # A textbook Kalman filter on the six daily exits, taking its noise from its own means as the UKF does.
    p, mean, covariance, total = 1 - np.exp(-0.1), np.zeros(6), np.zeros((6, 6)), 0.0
    for day in range(6):
        left, step = 1e4 - mean.sum(), np.eye(6)
        step[day] = -p * (np.arange(6) < day)
        mean[day], covariance = p * left, step @ covariance @ step.T
        covariance[day, day] += left * p * (1 - p)
        if day in (1, 5):
            row = 0.5 * (0.6 * np.isin(range(6), [day - 1, day]) + 0.4 * np.isin(range(6), [day - 2, day - 1]))
            variance = row @ covariance @ row + row @ mean + 1 / 12
            total += scipy.stats.norm.logpdf(reports[day // 2], row @ mean, np.sqrt(variance))
            gain = covariance @ row / variance
            mean = mean + gain * (reports[day // 2] - row @ mean)
            covariance = covariance - variance * np.outer(gain, gain)
    assert result.log_likelihood == pytest.approx(total, rel=1e-9)
    smoothed = result.smoothed.sel(compartment="R")
    np.testing.assert_allclose(smoothed["mean"][1:], mean.cumsum(), rtol=1e-7)
    np.testing.assert_allclose(smoothed["sd"][1:] ** 2, covariance.cumsum(0).cumsum(1).diagonal(), rtol=1e-6)


def coupled_sir(mixing, initial=(50, 30), beta=0.5):
    return je.Model(
        je.catalogue.sir(),
        population={"a": 2000, "b": 3000},
        mixing=mixing,
        stepping=je.Stepping(1, "linear"),
        parameters={"beta": beta, "gamma": 0.2},
        initial={"I": list(initial)},
        observe={"ill": je.Prevalence("I", reporting=0.5, noise="poisson")},
    )


def by_filterpy(mixing, reports, sizes, infected):
    """One joint filter on (S, I) of all the regions given."""
    count = len(sizes)

    def chances(x):
        return 0.5 * mixing @ (x[count:] / sizes)

    def step(x, _):
        return np.r_[x[:count] * (1 - chances(x)), 0.8 * x[count:] + x[:count] * chances(x)]

    ukf = UnscentedKalmanFilter(2 * count, count, 1, lambda x: 0.5 * x[count:], step, JulierSigmaPoints(2 * count))
    ukf.x = np.r_[sizes - infected, infected]
    ukf.P = 1e-10 * np.eye(2 * count)
    means = []
    total = 0.0
    for report in reports:
        new = np.diag(ukf.x[:count] * chances(ukf.x) * (1 - chances(ukf.x)))
        recovered = np.diag(0.16 * ukf.x[count:])
        ukf.Q = np.block([[new, -new], [-new, new + recovered]])
        ukf.predict()
        ukf.sigmas_f = ukf.points_fn.sigma_points(ukf.x, ukf.P)
        ukf.update(report, R=np.diag(0.5 * ukf.x[count:] + 1 / 12))
        means.append(ukf.x[count:])
        total += ukf.log_likelihood
    return np.array(means), total


REPORTS = np.array([[33, 22], [40, 28], [58, 33], [66, 50], [90, 58], [101, 80], [140, 99], [150, 135]])


def test_separate_regions_match_filterpy_and_coupled_ones_are_close_to_a_joint_filter():
    sizes = np.array([2000.0, 3000])
    infected = np.array([50.0, 30])
    counts = counts_of(REPORTS, groups=("a", "b"))
    separate = je.estimate_states(coupled_sir(np.eye(2)), counts)
    peers = [by_filterpy(np.eye(1), REPORTS[:, [k]], sizes[[k]], infected[[k]]) for k in (0, 1)]
    assert separate.log_likelihood == pytest.approx(peers[0][1] + peers[1][1], rel=1e-8)
    np.testing.assert_allclose(
        separate.filtered["mean"].sel(compartment="I")[1:], np.hstack([p[0] for p in peers]), rtol=1e-8
    )

    mixing = np.array([[1, 0.05], [0.1, 1]])
    ours = je.estimate_states(coupled_sir(mixing), counts).filtered.sel(compartment="I").isel(date=slice(1, None))
    assert np.all(np.abs(ours["mean"] - by_filterpy(mixing, REPORTS, sizes, infected)[0]) < 0.15 * ours["sd"])


def test_an_empty_region_has_a_finite_gradient_that_matches_finite_differences(float64):
    model = coupled_sir(np.eye(2), (50, 0), dist.LogNormal(-1.0, 1.0))
    density = model.log_density(counts_of(REPORTS * [1, 0], groups=("a", "b")), engine="ukf")
    both = jax.jit(jax.value_and_grad(lambda x: density(x)))
    difference = (both(np.array([-0.69999]))[0] - both(np.array([-0.70001]))[0]) / 2e-5
    assert float(both(np.array([-0.7]))[1][0]) == pytest.approx(float(difference), rel=1e-5)


def exact_filter(reports, beta, gamma, infected=1):
    """Every path of an SIR among 4 people: the likelihood, and the mean of I after the first day given all counts."""
    paths = {(4 - infected, infected, None): 1.0}
    for report in reports:
        following = {}
        for (s, i, first), weight in paths.items():
            for new, gone in itertools.product(range(s + 1), range(i + 1)):
                chance = scipy.stats.binom.pmf([new, gone], [s, i], 1 - np.exp([-beta * i / 4, -gamma])).prod()
                state = (s - new, i + new - gone, i + new - gone if first is None else first)
                seen = 1 if np.isnan(report) else scipy.stats.binom.pmf(report, new, 0.8)
                following[state] = following.get(state, 0) + weight * chance * seen
        paths = following
    total = sum(paths.values())
    return total, sum(state[2] * weight for state, weight in paths.items()) / total


def tiny(beta=1.5):
    stream = {"cases": je.Incidence("S", "I", reporting=0.8, noise="binomial")}
    options = {"population": 4, "initial": {"I": 1}, "stepping": je.Stepping(1)}
    return je.Model(je.catalogue.sir(), parameters={"beta": beta, "gamma": 0.3}, observe=stream, **options)


TINY_REPORTS = [0, np.nan, 1, 0, 1]


@pytest.mark.slow
def test_the_particle_filter_is_unbiased_and_its_paths_are_smoothed(float64):
    joint = tiny().numpyro_model(counts_of(TINY_REPORTS), engine="ukf").joint
    runs = jax.jit(jax.vmap(lambda key: particle_filter(key, joint, joint.sample_setting(), 30)))
    run = runs(jax.random.split(jax.random.key(0), 6000))
    likelihood, first_infected = exact_filter(TINY_REPORTS, 1.5, 0.3)
    weights = np.exp(run.log_likelihood) / likelihood
    for values, expected in ((weights, 1), (weights * np.asarray(run.path[:, 1, 1, 0]), first_infected)):
        assert abs(values.mean() - expected) < 4 * scipy.stats.sem(values) < 0.05


@pytest.mark.slow
@pytest.mark.thorough
def test_particle_mcmc_matches_the_exact_posterior():
    fit = je.fit(tiny(dist.LogNormal(0.0, 1.0)), counts_of(TINY_REPORTS), engine="particle")
    grid = np.linspace(-3.5, 3, 27)
    weights = scipy.stats.norm.pdf(grid) * [exact_filter(TINY_REPORTS, beta, 0.3)[0] for beta in np.exp(grid)]
    draws = np.log(fit.posterior["beta"].values)
    assert fit.converged
    assert abs(draws.mean() - np.average(grid, weights=weights)) < 4 * draws.std() / np.sqrt(fit.verdict.ess_bulk)
    assert fit.forecast(3).counts["cases"].sum("date").max() == 1  # Two of the three have been reported already.
    with pytest.raises(je.NumericalError, match=r"lost all .* on day 4: none could give the count of 2 in cases"):
        je.fit(fit.model, counts_of([0, np.nan, 2, 0, 2]), engine="particle", particles=128)


def test_the_fish_school_finds_the_highest_of_many_peaks():
    def bumpy(x):
        return jnp.sum(jnp.cos(2 * jnp.pi * (x - 1.0)) - (x - 1.0) ** 2)

    best, _ = jax.jit(lambda key: fish_school_search(key, bumpy, jnp.full(3, -5.0), jnp.full(3, 5.0)))(
        jax.random.key(0)
    )
    np.testing.assert_allclose(best, 1, atol=0.01)
