"""Stages, open populations, supplies, introductions and gamma noise against SciPy, and between engines."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats

import jaxepi as je
from jaxepi.models.binomial import gamma_factor
from tests.references import assert_trajectory, sir, solved

pytestmark = pytest.mark.usefixtures("quietly")
SIR = je.catalogue.sir().flows
SIZES, CONTACTS = np.array([3e4, 6e4, 2e4]), np.array([[1.0, 0.6, 0.1], [0.3, 0.9, 0.2], [0.15, 0.6, 0.5]])


def ageing():
    disease = je.Disease(*SIR, je.Birth({"R": 0.3, "S": "rest"}, "fertility"), je.Death("mu"), je.Ageing("older"))
    parameters = {"fertility": [0, 0.03, 0], "mu": [0.001, 0.004, 0.05], "older": {"child": 0.04, "adult": 0.02}}
    population = dict(zip(["child", "adult", "old"], SIZES, strict=True))
    return sir(disease=disease, population=population, mixing=CONTACTS, parameters=parameters | {"beta": 0.3})


def test_births_deaths_and_ageing_with_their_reproduction_numbers():
    mu, older = np.array([0.001, 0.004, 0.05]), np.array([0.04, 0.02, 0])
    leaving = np.diag(mu + older) - np.diag(older[:2], -1)

    def field(t, day, y):
        new, born = 0.3 * y[0] * (CONTACTS @ (y[1] / y.sum(axis=0))), np.array([0.03 * y[:, 1].sum(), 0, 0])
        return np.array([0.7 * born - new, new - 0.2 * y[1], 0.2 * y[1] + 0.3 * born]) - y @ leaving.T

    def radius(y):
        transmission = 0.3 * y[0][:, None] * CONTACTS / y.sum(axis=0)
        return np.linalg.eigvals(transmission @ np.linalg.inv(leaving + 0.2 * np.eye(3))).real.max()

    expected, run = solved(field, [SIZES - 100, [100] * 3, [0] * 3], 60), je.simulate(ageing(), 60)
    assert_trajectory(run, expected)
    np.testing.assert_allclose(run.reproduction_number(), list(map(radius, expected[:-1])), rtol=1e-5)
    assert float(run.parameters["R0"]) == pytest.approx(radius(np.outer([1, 0, 0], SIZES)))


def test_an_endemic_settles_where_its_closed_form_says_and_the_dead_do_not_count():
    disease = je.Disease(*SIR, je.Transition("I", "D", 0.02), je.Birth("S", people=2000), je.Death(0.02), dead="D")
    observe = {"lost": je.Incidence(["S", "I", "R"], ["death", "D"], noise="poisson")}
    run = je.simulate(sir(disease=disease, observe=observe), 1500)
    s, i, r = run.states[-1, :3].values
    assert (s / (s + i + r), float(run.parameters["R0"])) == pytest.approx((0.24 / 0.5, 0.5 / 0.24))
    assert float(run.counts["lost"][-500:].mean()) == pytest.approx(2000, abs=4 * (2000 / 500) ** 0.5)


def vaccination(doses, **parts):
    disease = je.Disease(*SIR, je.Transfer("S", {"V": 0.8, "U": "rest"}, "doses", among="R"))
    return sir(disease=disease, population={"a": 1e5, "b": 3e5}, parameters={"doses": doses}, **parts)


@pytest.mark.parametrize("doses", [2000, [1500, 200]])
def test_a_supply_is_shared_among_the_eligible(doses):
    def field(t, day, y):
        new, eligible = 0.5 * y[0] * y[1] / [1e5, 3e5], y[0] + y[2]
        given = np.multiply(doses, y[0]) / (eligible if np.ndim(doses) else eligible.sum()) * [1, 0.5 if day > 9 else 1]
        return [-new - given, new - 0.2 * y[1], 0.2 * y[1], 0.8 * given, 0.2 * given]

    run = je.simulate(vaccination(doses), 30, scenario=je.Scale("doses", 0.5, 10, groups="b"))
    assert_trajectory(run, solved(field, [[1e5 - 100, 3e5 - 100], [100, 100], [0, 0], [0, 0], [0, 0]], 30))


@pytest.mark.slow
def test_a_supply_stops_smoothly_and_too_much_is_named():
    model = vaccination({"a": 9000, "b": 0}, initial={"I": 0})
    with pytest.warns(je.JaxepiWarning, match="By day 11, the supply doses adds up to 108,000 in a, which is more"):
        left = je.simulate(model, 30).states.sel(compartment="S", group="a").values
    np.testing.assert_allclose(left[:10], 1e5 - 9000 * np.arange(10), rtol=1e-4)
    assert (left.min() >= 0, left[-1] < 1e-6) == (True, True)
    arrays = model.arrays(days=30)

    def protected(doses):
        return je.kernels.solve_on_grid(arrays.at(doses=doses).epidemic, 2).states[12, 3].sum()

    slopes = jax.grad(protected)(jnp.array([9000.0, 0.0]))
    assert (0 < slopes[0] < 1, float(slopes[1])) == (True, pytest.approx(0.8 * 12))


@pytest.mark.slow
def test_an_introduction_shifts_the_epidemic_and_lets_all_else_run():
    early = je.simulate(sir(), 20).states.values
    late = je.simulate(sir(start="2024-01-01", introduction="2024-01-11"), 30).states.values
    np.testing.assert_allclose(late[10:], early, rtol=1e-6, atol=1e-6)
    assert (late[:10] == [1e5, 0, 0]).all()
    between = je.simulate(sir(introduction=10.5), 30).states.values[-1]
    field = lambda t, day, y: np.array([-0.5 * y[0] / 1e5, 0.5 * y[0] / 1e5 - 0.2, 0.2]) * y[1] / 2  # noqa: E731
    # Sharing the arrivals between two days is out by growth**2 / 8.
    np.testing.assert_allclose(between, solved(field, [1e5 - 100, 100, 0], 39)[-1], rtol=0.3**2 / 8 * 1.1)
    run = je.simulate(vaccination(1000, introduction={"a": 0, "b": 7}), 9, engine="chain_binomial").states
    assert run.sel(compartment="I", group="b").values[6:8].tolist() == [0, 100]
    assert float(run.sel(compartment="V", group="b")[6]) > 0


def everything(**parts):
    disease = je.Disease(
        je.Infection("S", "E", by="I", rate="beta"),
        je.Transition("E", "I", 0.4, stages=2),
        je.Transition("I", "R", 0.25),
        je.Transfer("S", "R", "doses"),
        je.Birth("S", 0.01),
        je.Death(0.008),
    )
    parameters = {
        "beta": je.Formula("0.4 * exp(-t / 90) / (1 + 20 * I / N)"),
        "doses": [900, 300],
        "away": je.Steps(1, {8: 0}),
    }
    layers = {"home": np.eye(2), "away": np.full((2, 2), 0.3)}
    observe = {"cases": je.Incidence(["E", "S"], ["I", "R"], noise="poisson"), "latent": je.Prevalence("E")}
    given = {"initial": {"E": 2000}, "mixing": layers, "observe": observe, "introduction": {"a": 0, "b": 3}} | parts
    return je.Model(disease, population={"a": 2e5, "b": 2e5}, parameters=parameters, start=0, **given)


@pytest.mark.thorough
@pytest.mark.slow
@pytest.mark.parametrize("model", [everything(), ageing()], ids=["everything", "ageing"])
def test_the_random_engines_agree_with_the_ode(model):
    ode = je.simulate(model, 15).states[-1]
    quiet = model.replace(noise=je.TransmissionNoise(volatility=0.0))
    np.testing.assert_allclose(je.simulate(quiet, 15).states[-1], ode, rtol=1e-4)
    ends = {
        steps: je.simulate(model.replace(stepping=je.Stepping(steps)), 15, engine="chain_binomial", draws=50).states[
            :, -1
        ]
        for steps in (32, 64)
    }
    # The steps' bias is of first order, so this cancels it. What is left is within 0.2%.
    limit, error = 2 * ends[64] - ends[32], np.sqrt(5) * ends[64].std("draw") / np.sqrt(50)
    assert (abs(limit.mean("draw") - ode) < 4 * error + 0.002 * ode).all()


@pytest.mark.thorough
@pytest.mark.slow
def test_both_filters_follow_the_chain_binomial_in_mean_and_variance():
    model = everything(stepping=je.Stepping(2))
    noisy = je.Infection("S", "E", by="I", rate="beta", noise=0.05)
    model = model.replace(
        disease=je.Disease(noisy, *model.disease.flows[1:]), mixing={"home": np.eye(2), "away": np.zeros((2, 2))}
    )
    paths = je.simulate(model, 12, draws=4000)
    unseen = {
        name: type(rows)(**vars(rows) | {"values": np.nan * rows.values}) for name, rows in paths.to_counts().items()
    }
    arrays, ends = model.arrays(unseen), paths.states[:, -1].values
    with jax.enable_x64():
        by_ukf = je.kernels.unscented_filter(arrays, arrays.at(latent_overdispersion=0.1))
        by_particles = je.kernels.particle_filter(jax.random.key(0), arrays, arrays.at(latent_overdispersion=0.1), 4000)
    for states in (by_ukf, by_particles):
        assert (abs(states.mean[-1] - ends.mean(axis=0)) < 4 * ends.std(axis=0) * (2 / 4000) ** 0.5).all()
        np.testing.assert_allclose(
            np.einsum("iig->ig", states.covariance[-1]), ends.var(axis=0), rtol=4 * (4 / 4000) ** 0.5
        )


@pytest.mark.parametrize("variance", [1e-4, 0.3, 3.0])
def test_gamma_noise_is_gamma(variance, float64):
    uniforms = np.random.default_rng(0).random((5, 100_000))
    factors = jax.jit(gamma_factor)(uniforms, jnp.full(100_000, variance))
    assert scipy.stats.kstest(factors, scipy.stats.gamma(1 / variance, scale=variance).cdf).pvalue > 0.001


@pytest.mark.slow
def test_noise_on_a_flow_has_the_closed_form_of_survival():
    disease = je.Disease(SIR[0], je.Transition("I", "R", "gamma", noise="sd"))
    model = sir(disease=disease, parameters={"beta": 0, "sd": 0.8}, initial={"I": 1e5}, stepping=je.Stepping(2))
    left = je.simulate(model, 3, draws=2000).states.sel(compartment="I")[:, -1].values / 1e5
    for power in (1, 2):
        expected = (1 + power * 0.2 * 0.8**2) ** (-3 / 0.8**2)
        assert np.mean(left**power) == pytest.approx(expected, abs=4 * scipy.stats.sem(left**power))
    with pytest.raises(je.InputError, match="I -> R has gamma noise, which the ode engine cannot take"):
        je.simulate(model, 3, engine="ode")


def test_the_ukf_refuses_ageing_by_name():
    model = ageing().replace(observe={"cases": je.Incidence("S", "I")})
    with pytest.raises(je.InputError, match=r"ukf engine .* cannot take Ageing"):
        je.fit(model, pd.Series([3, 1, 2]), engine="ukf")


def test_kernels_show_stages_as_one_compartment():
    disease = je.Disease(
        SIR[0], je.Transition("I", {"R": 0.9, "D": 0.1}, "gamma", stages=4), je.Transition("I", "D", 0.05)
    )
    epidemic = je.kernels.Epidemic(disease, jnp.array([[0.0], [1], [0], [0]]), {"beta": 0.5, "gamma": 0.2}, 12)
    course = je.kernels.solve_on_grid(epidemic, 4)
    days = np.arange(13)
    np.testing.assert_allclose(
        course.states[:, 1, 0], scipy.stats.gamma(4, scale=1.25).sf(days) * np.exp(-0.05 * days), atol=1e-4
    )
    np.testing.assert_allclose(course.flows[:, 1, 0], 9 * course.flows[:, 2, 0], rtol=1e-5)
    np.testing.assert_allclose(course.flows[:, 2:, 0].sum(), course.states[-1, 3, 0], rtol=1e-5)
    stay = (1 - (0.8 / 0.85) ** 4) / 0.05
    assert float(je.kernels.basic_reproduction_number(epidemic)) == pytest.approx(0.5 * stay, rel=1e-5)


def staged_people(gamma=0.3, **parts):
    disease = je.Disease(
        SIR[0], je.Transition("I", "R", "gamma", stages=3), je.Transition("I", "D", 0.05), symptomatic="I"
    )
    return je.PeopleModel(disease, parameters={"beta_per_contact": 0, "gamma": gamma}, initial={"I": 1.0}, **parts)


def test_people_pass_their_stages_as_in_continuous_time():
    generator = np.diag([-0.95] * 3 + [0, 0]) + np.diag([0.9] * 3 + [0], 1)
    generator[:3, 4] = 0.05
    expected = np.array([np.add.reduceat(scipy.linalg.expm(generator * day)[0], [0, 3, 4]) for day in range(9)])
    contacts = je.graphs.random_daily(3000, days=9, contacts_per_day=1)
    np.testing.assert_allclose(
        je.trace(staged_people(), contacts, method="mean-field").probabilities[:, 1:, 0], expected, atol=1e-8
    )
    shares = je.simulate_people(staged_people(), contacts).totals().values[:, 1:] / 3000
    assert (abs(shares - expected) <= 4 * np.sqrt(expected * (1 - expected) / 3000) + 1e-12).all()


@pytest.mark.thorough
@pytest.mark.slow
def test_gibbs_and_baum_welch_learn_the_rate_of_a_staged_transition():
    contacts, fever = je.graphs.random_daily(300, days=12, contacts_per_day=1), {"fever": {"I": 0.9, "rest": 0.05}}
    outbreak = je.simulate_people(staged_people(symptoms=fever), contacts)
    model = staged_people(dist.Gamma(2.0, 2.0), symptoms=fever)
    traced = je.trace(model, contacts, symptoms=outbreak.symptoms(), method="gibbs", progress=False)
    diaries = je.fit_diaries(model, contacts, outbreak.symptoms())
    gamma = traced.idata.posterior["gamma"].values
    assert abs(gamma.mean() - 0.3) < 4 * gamma.std() < 0.08
    assert abs(float(diaries.posterior["gamma"].mean()) - gamma.mean()) < gamma.std()
    assert float(((diaries.decode() == 1) == outbreak.infected).mean()) > 0.9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: je.Transition("I", "R", 1, stages=2.5), "flow from I: stages is a whole number"),
        (lambda: je.Disease(SIR[0], *(je.Transition("I", x, 1, stages=2) for x in "RD")), "Only one transition from I"),
        (lambda: je.Disease(*SIR, je.Birth("s", 1)), "no compartment 's'"),
        (lambda: je.Birth("S"), "either a rate"),
        (lambda: sir(disease=je.Disease(*SIR, je.Ageing(0.1))), "needs a population in groups"),
        (lambda: sir(introduction=3, initial={}), "who arrives"),
        (lambda: je.simulate(sir(introduction="2020-01-01", start="2020-02-01"), 5), "before the model's start"),
        (lambda: sir(observe={"x": je.Incidence(["S", "R"], "I")}), "no flow 'S or R -> I'"),
    ],
)
def test_bad_flows_are_named(make, message):
    with pytest.raises(je.InputError, match=message):
        make()


def test_steps_too_long_for_the_stages_are_named():
    disease = je.Disease(SIR[0], je.Transition("I", "R", 0.5, stages=4))
    model = je.Model(
        disease, population=99, parameters={"beta": 1}, observe={"ill": je.Prevalence("I")}, stepping=je.Stepping(1)
    )
    with pytest.warns(je.JaxepiWarning, match=r"4 stages of I last 2\.3 times as long"):
        model.arrays(pd.Series([3, 1]))
