"""A function of unknowns, a Gaussian process and a signed walk, against SciPy and their own kernels."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.integrate
import scipy.stats
from numpyro import handlers

import jaxepi as je
from jaxepi.binding.parameters.builder import ValueBuilder
from jaxepi.binding.timeline import Timeline
from jaxepi.data.model_files.models import decode_model, encode_model
from jaxepi.models.parameters import Run
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("quietly")

KERNELS = {
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "squared_exponential": lambda r: np.exp(-(r**2) / 2),
}


def sir(parameters, **changes):
    settings = {"population": 1e4, "initial": {"I": 10}, "observe": {"cases": je.Incidence("S", "I")}} | changes
    return je.Model(je.catalogue.sir(), parameters={"gamma": 0.2} | parameters, **settings)


def waves(t, level, z):
    return level * jnp.exp(jnp.sum(z * jnp.sin(t / jnp.arange(1.0, 7.0).reshape(2, 3))))


def test_a_process_with_a_matrix_of_unknowns_is_scipys_solution():
    beta = je.Process(waves, level=dist.LogNormal(-1, 0.1), z=dist.Normal(0.0, 0.2).expand([2, 3]))
    simulation = je.simulate(sir({"beta": beta}), 30, draws=2)
    level, z = (simulation.parameters[f"beta_{name}"].values[1] for name in ("level", "z"))

    def change(t, state):
        rate = level * np.exp(np.sum(z * np.sin(t / np.arange(1.0, 7.0).reshape(2, 3))))
        infected = rate * state[0] * state[1] / 1e4
        return [-infected, infected - 0.2 * state[1]]

    exact = scipy.integrate.solve_ivp(change, (0, 30), [9990, 10], rtol=1e-10).y[:, -1]
    np.testing.assert_allclose(simulation.states.values[1, -1, :2], exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "height", "possible"), [("beta", -0.1, False), ("effect", -0.1, True), ("seen", 1.2, False)]
)
def test_a_process_must_keep_to_the_range_of_its_place(name, height, possible):
    path = je.Process(lambda t, height: jnp.where(t > 3, height, 0.5), height=height)
    parameters = {"beta": je.Formula("exp(effect)"), "effect": path} if name == "effect" else {"beta": 0.5}
    parameters |= {"beta": path} if name == "beta" else {}
    observe = {"cases": je.Incidence("S", "I", reporting=path if name == "seen" else 1.0, noise="poisson")}
    arrays = sir(parameters, observe=observe).arrays(days=6)
    assert bool(jax.jit(lambda: arrays.at().valid)()) == possible


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_gaussian_process_has_its_kernel_to_the_end_of_its_horizon(kernel, float64):
    process = je.GaussianProcess(0.0, scale=0.5, length_scale=12.0, kernel=kernel, horizon=30)
    value = ValueBuilder(None, Timeline(0, False, 40), least=-np.inf).over_time(process, "f")

    def path(weights, pinned):
        return handlers.substitute(value, data={"f_weights": weights, "f_knots": pinned})(Run(70))[:, 0]

    def covariance():
        """The path is linear in its two independent sites."""
        sites = handlers.trace(handlers.seed(value, 0)).get_trace(Run(70))
        free, pinned = jax.jacobian(path, (0, 1))(sites["f_weights"]["value"], sites["f_knots"]["value"])
        pinned = pinned @ sites["f_knots"]["fn"].root
        return free @ free.T + pinned @ pinned.T, sites["f_knots"]["fn"], sites["f_knots"]["value"]

    found, prior, knots = jax.jit(covariance)()
    normal = scipy.stats.multivariate_normal(cov=prior.root @ prior.root.T)
    assert float(prior.log_prob(knots).sum()) == pytest.approx(normal.logpdf(knots))
    distances = np.abs(np.subtract.outer(np.arange(70), np.arange(70))) / 12
    np.testing.assert_allclose(found, 0.25 * KERNELS[kernel](distances), atol=0.25 * 0.03)
    with pytest.raises(je.InputError, match="reaches only 30 days"):
        value(Run(80))


@pytest.mark.parametrize(("r", "shape"), [([1.5, 1.2], (2,)), (1.5, ())])
def test_a_level_that_reads_values_by_group_gives_each_group_a_process(r, shape):
    parameters = {"beta": je.GaussianProcess(je.Formula("r * gamma")), "r": r}
    arrays = sir(parameters, population={"a": 1e3, "b": 2e3}).arrays(days=14)
    assert arrays.rates["beta"].path.inputs["weights"].shape[1:] == shape


def test_a_signed_walk_adds_its_steps():
    walk = je.RandomWalk(dist.Normal(0.0, 0.1), every=2, scale=0.5)
    model = sir({"beta": je.Formula("0.3 * exp(effect)"), "effect": walk}, observe={})
    steps = np.array([-0.4, 0.1])
    with jax.enable_x64():
        rates = jax.jit(lambda: model.arrays(days=6).at(effect_initial=0.1, effect_steps=steps).epidemic.rates)()
    np.testing.assert_allclose(rates["effect"][:, 0], np.repeat([0.1, -0.3, -0.2], 2))
    np.testing.assert_allclose(rates["beta"], 0.3 * np.exp(rates["effect"]))


@pytest.mark.parametrize(
    ("beta", "message"),
    [
        (je.RandomWalk(0.3, signed=True), "beta cannot be negative"),
        (je.GaussianProcess(0.3, signed=True), "beta cannot be negative"),
        (je.RandomWalk(dist.Normal()), "Normal prior does not suit"),
        (je.GaussianProcess(0.3, length_scale=0.0), "must be above 0"),
        (je.GaussianProcess(0.3, length_scale=0.01), "basis functions"),
        (je.Process(lambda t, level: level, height=1.0), "must take the time, height"),
        (je.Process(lambda t: None), "returns nothing"),
        (je.Process(lambda t, z: z, z=np.ones(3)), "needs one value"),
        (je.Process(lambda t, z: z, z=je.RandomWalk(1.0)), "beta_z must be a number or a prior"),
        (je.Process(lambda t, z: z, z=dist.Poisson(1.0)), "continuous value"),
    ],
)
def test_bad_paths_are_named(beta, message):
    with pytest.raises(je.InputError, match=message):
        sir({"beta": beta})


def test_they_stand_in_model_files(write):
    text = """
        disease = "sir"
        population = { north = 1000, south = 2000 }
        [parameters]
        beta = { formula = "usual * exp(effect)" }
        usual = { gaussian_process = { by_group = { north = 0.3, south = 0.4 } }, kernel = "matern52", scale = "1/5" }
        effect = { random_walk = 0.1, signed = true }
        gamma = 0.2
    """
    model = je.read_model(write(text, "model.toml"))
    assert model.parameters["usual"] == je.GaussianProcess({"north": 0.3, "south": 0.4}, 0.2, kernel="matern52")
    assert model.parameters["effect"] == je.RandomWalk(0.1, signed=True)
    assert decode_model(json.loads(json.dumps(encode_model(model))))["parameters"] == model.parameters


@pytest.mark.slow
@pytest.mark.thorough
def test_a_gaussian_process_finds_a_fall_in_r_and_is_saved(tmp_path):
    counts = je.read_counts(ROOT / "examples/cases.csv")
    parameters = {"beta": je.GaussianProcess(dist.LogNormal(-1.4, 0.3)), "sigma": 1 / 3, "gamma": 1 / 5}
    observe = {"cases": je.Incidence("E", "I", reporting=0.3)}
    fit = je.fit(
        je.Model(je.catalogue.seir(), population=1e6, parameters=parameters, observe=observe),
        counts,
        target_accept=0.95,
    )
    assert fit.converged
    # The counts were simulated with 0.36 until 6 October, and 0.18 from then on.
    low, high = fit.parameter("beta").sel(date=["2020-09-15", "2020-10-22"]).quantile([0.005, 0.995], "draw").values
    assert np.all((low < [0.36, 0.18]) & (high > [0.36, 0.18]) & (high < 2 * low))
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        je.load_fit(tmp_path / "fit.nc").forecast().counts["cases"], fit.forecast().counts["cases"]
    )
