"""A function is run as it is now, and a result keeps it as it was."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxepi as je
from tests.references import sir

NOTEBOOK = """
import jax, numpy as np
cut, table = 1.0, np.ones(1)
def helper(): return cut * table[0]
def forcing(t): return helper() + 0 * t
jitted = jax.jit(forcing)
def formula(gamma): return 2 * gamma * helper()
"""


def recovered(beta):
    return float(je.simulate(sir(parameters={"beta": beta}), 40).states[-1, 2].sum())


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("forcing", "cut = 0.3"),
        pytest.param("jitted", "cut = 0.3", marks=pytest.mark.slow),
        pytest.param("formula", "table[0] = 0.3", marks=pytest.mark.slow),
    ],
)
def test_a_changed_constant_is_seen(kind, change):
    cell = {}
    exec(NOTEBOOK, cell)
    beta = je.Forced(0.4, cell[kind]) if kind != "formula" else je.Formula(cell[kind])
    assert recovered(beta) == pytest.approx(recovered(0.4), rel=1e-6)
    exec(change, cell)
    assert recovered(beta) == pytest.approx(recovered(0.12), rel=1e-6)


@pytest.mark.slow
def test_a_closure_in_a_users_noise_is_seen_too():
    spread = 1.0

    def noise(expected):
        return dist.Normal(expected, spread)

    model, counts = sir(observe={"ill": je.Prevalence("I", noise=noise)}), pd.Series([100.0])
    model, found = model.replace(parameters={"beta": dist.Uniform(0.2, 0.2 + 1e-9)}), []
    for spread in (1e3, 1e4):  # noqa: B007
        found.append(je.optimise(model, counts).log_likelihood)
    assert found[0] - found[1] == pytest.approx(np.log(10), rel=1e-3)


@pytest.mark.slow
def test_an_earlier_result_keeps_its_own_constants():
    cell = {}
    exec(NOTEBOOK, cell)
    runs = [je.simulate(sir(parameters={"beta": je.Forced(0.4, cell["forcing"])}), days) for days in (3, 4)]
    cell["cut"] = 0.3
    np.testing.assert_allclose(runs[0].parameter("beta"), 0.4)
    cell["table"][0] = 0.5
    with pytest.raises(je.InputError, match="changed in place"):
        runs[1].parameter("beta")


def test_an_unchanged_function_shares_its_compiled_program():
    def forcing(t):
        return jnp.exp(-t)

    first, second = (sir(parameters={"beta": forcing}).arrays(days=3).rates["beta"].function for _ in range(2))
    assert (first, hash(first)) == (second, hash(second))


def test_no_context_of_jax_is_taken_for_a_change():
    def forcing(t):
        return jnp.exp(-jnp.ones(2) * t * jnp.log(2.0)).mean()

    snapshot = sir(parameters={"beta": forcing}).arrays(days=3).rates["beta"].function
    with jax.ensure_compile_time_eval(), jax.numpy_rank_promotion("raise"):
        assert float(snapshot(1.0)) == pytest.approx(0.5)


@pytest.mark.slow
def test_a_function_may_read_what_jax_is_tracing():
    def infected(cut):
        model = sir(parameters={"beta": je.Forced(0.4, lambda t: cut + 0 * t)})
        return je.kernels.solve_on_grid(model.arrays(days=5).at().epidemic).states[-1, 1, 0]

    slope = float(infected(1.01) - infected(0.99)) / 0.02
    assert float(jax.jit(jax.grad(infected))(1.0)) == pytest.approx(slope, rel=1e-2)


@pytest.mark.slow
def test_a_fit_keeps_the_constants_that_it_was_made_with(quietly):
    cell = {}
    exec(NOTEBOOK, cell)
    beta = je.Forced(dist.LogNormal(-1.0, 0.2), cell["forcing"])
    model = sir(parameters={"beta": beta}, observe={"ill": je.Prevalence("I")})
    fit = je.fit(model, je.simulate(model, 10).to_counts(), method="laplace", draws=10)
    cell["cut"] = 0.3
    np.testing.assert_allclose(fit.parameter("beta")[:, 0], fit.posterior["beta"].values.ravel())
