"""The language in likelihoods, fits, model files and saved fits."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.special
import scipy.stats

import jaxepi as je
from jaxepi.data.model_files.models import decode_model, encode_model
from tests.conftest import ROOT
from tests.models.population.test_flows import ageing, everything
from tests.references import sir

pytestmark = pytest.mark.usefixtures("quietly")
F = je.Formula
GROUPS = {"a": 1e5, "b": 2e5, "c": 3e5}


def log_likelihood(model, data, position=()):
    with jax.enable_x64():
        density, position = model.log_density(data), np.array(position, float)
        return float(jax.jit(lambda f: f(position) - f.log_prior(position))(density))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "reports", "reference"),
    [
        (
            je.ReportingNoise("LogNormal", loc="log(expected)", scale="2 * sd"),
            [130.5, np.nan, 260.25],
            lambda y, m: scipy.stats.lognorm(0.2, scale=m).logpdf(y),
        ),
        (
            je.ReportingNoise("Normal", loc="expected", scale="9 * sd * expected", rounded=True),
            [0, np.nan, 300],
            lambda y, m: np.log(
                np.diff(scipy.stats.norm(m, 0.9 * m).cdf([np.where(y, y - 0.5, -np.inf), y + 0.5]), axis=0)
            ),
        ),
        (
            lambda expected, sd: dist.NegativeBinomial2(expected, 1 / sd),
            [120, np.nan, 260],
            lambda y, m: scipy.stats.nbinom(10, 10 / (10 + m)).logpmf(y),
        ),
    ],
)
def test_any_distribution_around_the_expected_report(noise, reports, reference):
    model = sir(parameters={"sd": 0.1}, observe={"ill": je.Prevalence("I", noise=noise)})
    run = je.simulate(model, 3, draws=2000)
    means = run.states.sel(compartment="I").values[0, 1:]
    assert log_likelihood(model, pd.Series(reports)) == pytest.approx(
        np.nansum(reference(np.array(reports), means)), abs=1e-4
    )
    assert scipy.stats.binomtest(int((run.counts["ill"][:, 2] > 1.02 * means[2]).sum()), 2000, 0.46).pvalue > 1e-4


def test_a_bad_noise_is_named():
    with pytest.raises(je.InputError, match="no numpyro distribution 'Normel'"):
        je.ReportingNoise("Normel", loc="expected")
    with pytest.raises(je.InputError, match="no argument of Normal 'sd'"):
        je.ReportingNoise("Normal", loc="expected", sd=1)
    with pytest.raises(je.InputError, match="noise of ill does not work"):
        sir(observe={"ill": je.Prevalence("I", noise=lambda expected: expected)})
    model = sir(observe={"ill": je.Prevalence("I", noise=je.ReportingNoise("Poisson", rate="expected"))})
    with pytest.raises(je.InputError, match="ukf engine cannot take the ReportingNoise of ill"):
        je.fit(model, pd.Series([3, 1]), engine="ukf")


@pytest.mark.slow
def test_pooled_values_and_common_steps_have_the_stated_priors():
    walk = je.RandomWalk(je.Pooled(0.5, 0.2), every=1, scale=0.03, common=0.04)
    parameters = {"beta": walk, "gamma": F("0.2 * share + 0 * slope"), "slope": je.Pooled(-1.0, 0.5)}
    model = sir(population=GROUPS, parameters=parameters | {"share": je.Pooled(dist.Beta(2e6, 2e6), 0.7)})
    drawn = je.simulate(model, 2, draws=3000).parameters
    linked = [
        np.log(drawn["beta_initial"] / 0.5) / 0.2,
        (drawn["slope"] + 1) / 0.5,
        scipy.special.logit(drawn["share"]) / 0.7,
    ]
    for values in linked:
        assert scipy.stats.kstest(values.values.ravel(), "norm").pvalue > 0.001
    steps = np.log(drawn["beta"]).diff("beta_from").values[:, 0]
    np.testing.assert_allclose(np.cov(steps.T), 0.04**2 + 0.03**2 * np.eye(3), atol=4 * 0.05**2 * (2 / 3000) ** 0.5)


def test_presets_pool_each_groups_noise_and_weekday_effect():
    dates = pd.date_range("2024-01-01", periods=14)
    frame = pd.DataFrame(
        [(date, group, 9 + date.day % 3) for date in dates for group in GROUPS], columns=["date", "group", "cases"]
    )
    cases = je.read_model("sir", population=GROUPS, data=frame).observe["cases"]
    assert (type(cases.overdispersion), cases.weekday) == (je.Pooled, "pooled")
    plain = je.read_model("sir", population=GROUPS, data=frame, overrides={"noise": "poisson", "weekday": True})
    assert (plain.observe["cases"].overdispersion, plain.observe["cases"].weekday) == (None, True)


@pytest.mark.parametrize("model", [everything(), ageing(), je.read_model(ROOT / "models/vaccination_by_age.toml")])
def test_every_part_survives_a_model_file(model):
    spec = encode_model(model)
    again = je.Model(**decode_model(json.loads(json.dumps(spec))))
    assert (again.disease, encode_model(again)) == (model.disease, spec)


def test_a_model_file_finds_its_covariates_and_layers_beside_it(write):
    write("date,doses\n2024-01-01,5\n2024-01-03,7\n", "doses.csv")
    write("1,2\n2,1\n", "home.csv")
    text = """
    start = 2024-01-01
    introduction = 2024-01-02
    population = { a = 100, b = 100 }
    mixing = { layers = { home = "home.csv" } }
    disease.flows = [{ from = "S", to = "I", by = "I", rate = "beta" }, { from = "S", to = "V", people = "doses" }]
    initial = { I = 1 }
    [parameters]
    beta = { formula = "%s" }
    doses = { covariate = "doses.csv", gaps = "linear" }
    """
    model = je.read_model(write(text % "0 * t", "model.toml"))
    assert model.mixing["home"].tolist() == [[1, 2], [2, 1]]
    np.testing.assert_allclose(je.simulate(model, 3).flows.sel(flow="S -> V").sum("group"), [5, 6, 7])
    with pytest.raises(je.InputError, match=r"model.toml: parameters.beta: The formula 't.real' may hold only"):
        je.read_model(write(text % "t.real", "model.toml"))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["ode", pytest.param("ukf", marks=pytest.mark.thorough)])
@pytest.mark.thorough
def test_a_fit_recovers_r0_a_coefficient_and_a_start_and_opens_again(engine, tmp_path):
    disease = je.Disease(je.catalogue.sir().flows[0], je.Transition("I", "R", "gamma", stages=2))
    mobility = je.Covariate(pd.Series(np.sin(np.arange(60) / 5), pd.date_range("2024-01-01", periods=60)))
    parameters = {"beta": F("R0 * gamma * exp(effect * mobility)"), "gamma": F("1 / days"), "mobility": mobility}
    truth = {"R0": 1.7, "effect": -0.4, "days": 5}
    observe = {"cases": je.Incidence("S", "I", overdispersion=0.01)}
    model = sir(
        disease=disease,
        population=1e7,
        parameters=parameters | truth,
        observe=observe,
        start="2024-01-01",
        introduction=6,
    )
    counts = je.simulate(model, 60, engine="ode" if engine == "ode" else "chain_binomial").to_counts()["cases"]
    counts = je.read_counts(counts.to_frame(), start="2024-01-21")
    priors = {"R0": dist.LogNormal(0.5, 0.4), "effect": dist.Normal(0.0, 0.5)}
    fit = je.fit(model.replace(parameters=priors, introduction=dist.Uniform(0.0, 20.0)), counts, engine=engine)
    assert fit.converged
    for name, (value, prior_sd) in {"R0": (1.7, 0.7), "effect": (-0.4, 0.5), "introduction": (6, 5.8)}.items():
        assert abs(fit.summary.loc[name, "mean"] - value) < 4 * fit.summary.loc[name, "sd"] < 2 * prior_sd
    np.testing.assert_allclose(fit.posterior["beta_initial"], fit.posterior["R0"] / 5)
    assert {"R0_implied", "gamma"} < set(fit.summary.index)
    forecast, last_week = fit.forecast(7), np.sin(np.arange(53, 60) / 5).mean()
    assert (
        f"known to 2024-02-29. After that it is assumed to stay at the mean of its last week, {last_week:.6g}"
        in repr(forecast)
    )
    np.testing.assert_allclose(forecast.parameter("mobility")[0, 60:], last_week)
    fit.save(tmp_path / "fit.nc")
    opened = je.load_fit(tmp_path / "fit.nc")
    np.testing.assert_array_equal(opened.forecast(7).counts["cases"], forecast.counts["cases"])
    halted = opened.compare({"halt": je.Scale("R0", 0, "2024-03-01")}, 7).summary
    assert halted.loc[("halt", "infections"), "q95"] == 0 < halted.loc[("baseline", "infections"), "q5"]
    opened.report(tmp_path / "report.html", days=7)


@pytest.mark.slow
def test_a_fit_to_measurements_by_functions_opens_and_runs_on_with_its_model(tmp_path):
    observe = {
        "load": je.Prevalence(
            "I", reporting=1e-4, noise=lambda expected, sd: dist.LogNormal(jax.numpy.log(expected), sd)
        )
    }
    model = sir(parameters={"beta": F(lambda r, gamma: r * gamma), "r": 2.0, "sd": 0.2}, observe=observe)
    data = je.simulate(model, 25).to_counts()
    model = model.replace(parameters={"r": dist.LogNormal(0.5, 0.5), "sd": dist.LogNormal(-1.0, 1.0)})
    fit = je.fit(model, data)
    assert abs(fit.summary.loc["r", "mean"] - 2) < 4 * fit.summary.loc["r", "sd"] < 0.1
    np.testing.assert_array_equal(fit.idata.observed_data["load"], data["load"].values[:, 0])
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(je.InputError, match="a file cannot hold"):
        je.load_fit(tmp_path / "fit.nc").forecast(3)
    assert je.load_fit(tmp_path / "fit.nc", model=model).forecast(3).summary.equals(fit.forecast(3).summary)


def test_an_override_drops_what_only_the_old_formula_read():
    model = je.read_model(ROOT / "models/vaccination_by_age.toml", overrides={"gamma": 0.3, "beta": 0.05})
    assert set(model.parameters) == {"beta", "sigma", "gamma", "school", "doses"}


def test_impossible_reports_are_refused():
    noise = je.ReportingNoise("Normal", loc="expected", scale="sqrt(expected - 200)", rounded=True)
    with pytest.raises(je.InputError, match=r"noise of ill, .* out of range where the expected report is 13"):
        je.simulate(sir(observe={"ill": je.Prevalence("I", noise=noise)}), 5)
    with pytest.raises(je.InputError, match="would report 180% of ill"):
        je.simulate(
            sir(observe={"ill": je.Prevalence("I", reporting=0.6)}), 5, scenario=je.Scale("ill_reporting", 3, 2)
        )
