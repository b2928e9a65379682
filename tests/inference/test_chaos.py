import chaospy
import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from numpy.polynomial import hermite_e, legendre

from jaxepi.chaos import Basis, Expansion
from jaxepi.inference.people import allocation

pytestmark = pytest.mark.usefixtures("float64")

RANDOM, POINTS = np.random.default_rng(0), np.linspace(-1, 1, 7)


def uniform_moments(count):
    return [(k % 2 == 0) / (k + 1) for k in range(count)]


def test_moments_give_hermite_and_legendre_polynomials():
    moments = np.array([[scipy.stats.norm.moment(k) for k in range(10)], uniform_moments(10)])
    values = jax.jit(lambda m: Basis.from_moments(m, 4).polynomials(np.stack([POINTS, POINTS], axis=1)))(moments)
    np.testing.assert_allclose(
        values[:, 0], hermite_e.hermevander(POINTS, 4) / np.sqrt(scipy.special.factorial(range(5))), atol=1e-10
    )
    np.testing.assert_allclose(values[:, 1], legendre.legvander(POINTS, 4) * np.sqrt(2 * np.arange(5) + 1), atol=1e-10)


def test_samples_give_chaospys_recurrence():
    # Equally weighted quantiles stand for the distribution; their moments converge as 1 / count or faster.
    peer = chaospy.Beta(2, 3)
    a, squares = peer.ttr(np.arange(4))
    samples = scipy.stats.beta(2, 3).ppf((np.arange(20_000) + 0.5) / 20_000)
    basis = jax.jit(Basis.from_samples, static_argnums=1)(samples[:, None], 3)
    np.testing.assert_allclose(basis.a[0], np.ravel(a), rtol=2e-3)
    np.testing.assert_allclose(basis.b[0, 1:] ** 2, np.ravel(squares)[1:], rtol=2e-3)


def test_the_ishigami_function_by_collocation_and_by_regression():
    def ishigami(x):
        return jnp.sin(np.pi * x[0]) * (1 + 0.1 * (np.pi * x[2]) ** 4) + 7 * jnp.sin(np.pi * x[1]) ** 2

    order = np.arange(13)
    basis = Basis(jnp.zeros((3, 13)), jnp.tile(order / np.sqrt(np.abs(4 * order**2 - 1)), (3, 1)))
    first, second, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    points = RANDOM.uniform(-1, 1, (1500, 3))

    @jax.jit
    def results():
        fits = (
            Expansion.by_collocation(ishigami, basis),
            Expansion.by_regression(points, jax.vmap(ishigami)(points), basis),
        )
        return [(fit.mean, fit.variance, fit.sobol_indices()) for fit in fits]

    for mean, variance, indices in results():
        np.testing.assert_allclose([mean, variance], [3.5, first + second + both], rtol=1e-3)
        np.testing.assert_allclose(
            np.array(indices) * variance, [[first, second, 0], [first + both, second, both]], atol=5e-3
        )


def test_the_bayesian_update_is_the_conjugate_answer():
    points = scipy.stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    update = jax.jit(
        lambda: Expansion.by_collocation(lambda x: 2 * x[0], Basis.from_samples(points, 2)).updated(
            lambda y: jnp.exp(-0.5 * (y - 1) ** 2), points
        )
    )
    np.testing.assert_allclose(update(), [0.8, 0.8], rtol=1e-3)


def test_on_the_gauss_grid_a_linear_likelihood_of_the_inputs_gives_the_enumerated_posterior():
    samples = np.random.default_rng(1).beta(1, 3, (9, 2))

    def cubic(x):
        return x[..., 0] ** 3 - x[..., 0] * x[..., 1] ** 2

    def likelihood(x):
        return (0.01 + x[:, 0]) * (1 - 0.8 * x[:, 1])

    pairs = np.stack(np.meshgrid(*samples.T), axis=-1).reshape(-1, 2)
    mean = np.average(cubic(pairs), weights=likelihood(pairs))
    variance = np.average((cubic(pairs) - mean) ** 2, weights=likelihood(pairs))
    update = jax.jit(
        lambda: Expansion.by_collocation(cubic, Basis.from_samples(samples, 3)).updated(
            likelihood, None, of_inputs=True
        )
    )
    np.testing.assert_allclose(update(), [mean, variance], rtol=1e-9)


def test_allocation_matches_cvxpy():
    risk, uncertainty = RANDOM.random((2, 30)) ** 3
    w = cvxpy.Variable(30)
    left = cvxpy.sum_squares(cvxpy.multiply(1 - w, risk)) + cvxpy.sum_squares(cvxpy.multiply(1 - w, uncertainty))
    cvxpy.Problem(cvxpy.Minimize(left + 0.1 * cvxpy.norm1(w)), [w >= 0, w <= 1]).solve()
    np.testing.assert_allclose(allocation.relaxed_allocation(risk, uncertainty, 0.1), w.value, atol=1e-4)
    hard = cvxpy.Problem(cvxpy.Minimize((1 - w) @ (risk**2 + uncertainty**2)), [w >= 0, w <= 1, cvxpy.sum(w) <= 7])
    assert allocation.left_untested(risk, uncertainty)[7] == pytest.approx(hard.solve(), rel=1e-6)
    assert set(allocation.best(risk**2 + uncertainty**2, 7)) == set(np.flatnonzero(w.value > 0.5))


def test_a_perfect_tests_pools_are_as_near_even_odds_as_they_can_be():
    pools = allocation.choose_pools(np.array([0.5] + [0.1] * 30), 3, 1.0, 0.0, 20)
    assert [len(pool) for pool in pools] == [1, 7, 7]
    assert allocation.split_budget(np.array([3.0, 2, 1]), np.array([9.0, 1, 5]), 2, 0.5).tolist() == [0, 2]
