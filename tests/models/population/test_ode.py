import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special

import jaxepi as je
from jaxepi.models.population.ode import solve_on_refined_grid

pytestmark = pytest.mark.usefixtures("float64")


def sir(beta=0.5, days=30):
    return je.kernels.Epidemic(je.catalogue.sir(), np.array([[9990.0], [10], [0]]), {"beta": beta, "gamma": 0.2}, days)


def test_final_size_is_the_lambert_w_solution():
    left = -scipy.special.lambertw(-2.5 * 0.999 * np.exp(-2.5)).real / 2.5
    assert je.kernels.solve_adaptive(sir(days=400)).states[-1, 0, 0] == pytest.approx(1e4 * left, rel=1e-7)


def test_groups_match_equations_written_by_hand():
    mixing = np.array([[1.0, 0.3], [0.05, 0.6]])
    sizes = np.array([1000.0, 5000.0])
    gamma = np.array([0.2, 0.1])

    def field(_, y):
        s, e, i, r, _ = y.reshape(5, 2)
        new = 0.7 * s * (mixing @ (i / sizes))
        return np.ravel([0.02 * r - new, new - e / 3, e / 3 - (gamma + 0.01) * i, gamma * i - 0.02 * r, 0.01 * i])

    initial = np.array([sizes - [5, 0], [5, 0], [0, 0], [0, 0], [0, 0]], float)
    rates = {"beta": 0.7, "sigma": 1 / 3, "gamma": gamma, "mu": 0.01, "omega": 0.02}
    epidemic = je.kernels.Epidemic(je.catalogue.seirds(), initial, rates, 80, mixing)
    expected = scipy.integrate.solve_ivp(field, (0, 80), initial.ravel(), rtol=1e-11, atol=1e-11).y[:, -1]
    for trajectory in (
        je.kernels.solve_adaptive(epidemic),
        je.kernels.solve_on_grid(epidemic, 4),
        solve_on_refined_grid(epidemic),
    ):
        assert trajectory.ok
        np.testing.assert_allclose(trajectory.states[-1].ravel(), expected, rtol=2e-5)
        np.testing.assert_allclose(trajectory.states.sum(axis=1), np.tile(sizes, (81, 1)), rtol=1e-12)


def test_the_grid_is_fourth_order_with_a_rate_that_follows_a_function():
    forcing = {"beta": jax.tree_util.Partial(lambda t: 1 + 0.5 * jnp.sin(t))}
    epidemic = je.kernels.Epidemic(sir().disease, sir().initial, sir().rates, 20, forcing=forcing)
    exact = je.kernels.solve_adaptive(epidemic, rtol=1e-13, atol=1e-13).states
    solve = jax.jit(lambda steps: je.kernels.solve_on_grid(epidemic, steps).states)
    errors = [np.abs(solve(steps) - exact).max() for steps in (4, 8, 16)]
    assert np.polyfit(np.log([4, 8, 16]), np.log(errors), 1)[0] == pytest.approx(-4, abs=0.1)


@pytest.mark.parametrize("solve", [je.kernels.solve_adaptive, je.kernels.solve_on_grid])
def test_solvers_land_on_a_step_in_the_rate(solve):
    flows = solve(sir(np.where(np.arange(30) < 10, 0.5, 0.0)[:, None])).flows[:, 0, 0]
    assert flows[9] > 10
    assert np.all(flows[10:] == 0)


def test_incidence_and_its_gradient_survive_long_after_burn_out():
    def late_incidence(beta):
        rates = {"beta": beta, "sigma": 0.5, "gamma": 0.3}
        epidemic = je.kernels.Epidemic(je.catalogue.seir(), np.array([[3e8], [10], [0], [0]]), rates, 1000)
        flows = je.kernels.solve_on_grid(epidemic).flows
        return jnp.log(flows[-1, 1, 0]), flows

    (_, flows), slope = jax.value_and_grad(late_incidence, has_aux=True)(0.9)
    assert flows.min() > 0
    assert flows[-1].max() < 1e-50
    assert slope == pytest.approx(float(late_incidence(0.90001)[0] - late_incidence(0.89999)[0]) / 2e-5, rel=1e-5)


@pytest.mark.slow
def test_the_adaptive_gradient_matches_finite_differences():
    infected = jax.jit(lambda beta: je.kernels.solve_adaptive(sir(beta)).states[-1, 1, 0])
    assert jax.grad(infected)(0.5) == pytest.approx(float(infected(0.50001) - infected(0.49999)) / 2e-5, rel=1e-5)


def test_an_absurd_rate_is_flagged():
    assert not je.kernels.solve_on_grid(sir(1e4)).ok


def test_an_empty_group_gives_zeros():
    epidemic = je.kernels.Epidemic(
        sir().disease, np.array([[9990.0, 0], [10, 0], [0, 0]]), sir().rates, 30, np.ones((2, 2))
    )
    states = je.kernels.solve_on_grid(epidemic).states
    np.testing.assert_allclose(states[..., :1], je.kernels.solve_on_grid(sir()).states)
    assert np.all(states[..., 1] == 0)


def test_float32_follows_its_input():
    exact = je.kernels.solve_on_grid(sir()).states
    with jax.enable_x64(False):
        states = je.kernels.solve_on_grid(sir()).states
    assert states.dtype == np.float32
    np.testing.assert_allclose(states, exact, rtol=1e-4)
