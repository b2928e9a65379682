"""Presets suit any disease: fatality, the generation time, and where R goes."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.workflows.population.replay import as_known_on
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("quietly")

DAYS = pd.DataFrame({"day": range(70), "cases": 1000})
BOTH = {"cases": DAYS, "deaths": DAYS}
PRIOR = {"distribution": "Uniform", "low": 0, "high": 0.5}


def rates_of(model, mu=0.07):
    with jax.enable_x64():
        arrays = model.replace(parameters={"beta": 0.3}, initial={"I": 1}, observe={}).arrays(days=1)
        given = {"mu": mu} if "mu" in model.parameters and hasattr(model.parameters["mu"], "sample") else {}
        given |= {name: 0.9 for name in model.parameters if name == "infection_fatality_ratio"}
        return {name: float(np.mean(rate)) for name, rate in arrays.at(**given).epidemic.first_rates.items()}


@pytest.mark.parametrize(
    ("name", "data", "overrides"),
    [("seird", None, {"mu": 0.1}), ("seirds", None, {"mu": PRIOR}), ("seird", BOTH, {}), ("seird", BOTH, {"mu": 0.05})],
)
def test_the_generation_time_holds_whatever_the_deaths(name, data, overrides):
    model = je.read_model(name, population=1e7, data=data, generation_time=(15, 9), overrides=overrides)
    for rates in (rates_of(model), rates_of(model, mu=0.4)):
        assert 1 / rates["sigma"] + 1 / (rates["gamma"] + rates["mu"]) == pytest.approx(15)


def test_a_death_rate_that_the_generation_time_rules_out_is_refused_and_a_stale_note_goes():
    with pytest.raises(je.InputError, match="fatality of over 100%"):
        je.read_model("seird", population=1e6, generation_time=(15, 9), overrides={"mu": 0.2})
    model = je.read_model("seird", population=1e6, generation_time=(15, 9))
    assert ["mean 15" in " ".join(x.notes) for x in (model, model.replace(parameters={"mu": 0.1}))] == [True, False]


@pytest.mark.slow
def test_the_generation_time_holds_in_whole_days_too():
    """In the chain binomial, a case's days of infectiousness are geometric. With their mean kept, so is R."""
    model = je.read_model("seir", population=1e9, generation_time=(15, 9), overrides={"beta": 0.3, "initial.I": 1})
    drawn = je.simulate(model, 2, engine="chain_binomial")
    assert float(drawn.parameters["R0"]) == pytest.approx(0.3 * 7)


@pytest.mark.parametrize("overrides", [{}, {"gamma": 0.1}, {"infection_fatality_ratio": 0.9}])
def test_the_fatality_ratio_is_the_share_who_die(overrides):
    rates = rates_of(je.read_model("seird", population=1e7, data=BOTH, overrides=overrides))
    assert rates["mu"] / (rates["mu"] + rates["gamma"]) == pytest.approx(0.9)


def test_a_users_own_fraction_of_deaths_replaces_the_ratio():
    model = je.read_model("sir", population=1e7, data=BOTH, overrides={"observe.deaths.reporting": 0.01})
    assert "infection_fatality_ratio" not in model.parameters


@pytest.mark.thorough
@pytest.mark.slow
def test_ebolas_fatality_and_next_weeks_deaths(real_data):
    """The R package cfr gives 0.94 (0.87 to 0.98) with the true delay, and 68 died in the next week."""
    path = real_data("ebola/yambuku_1976.csv")
    data = {name: je.read_counts(path, count_column=name, end="1976-09-24") for name in ("cases", "deaths")}
    model = je.read_model("seir", population=275e3, data=data, generation_time=(15, 9), overrides={"reporting": 1})
    fit = je.fit(model, data)
    assert 0.87 < float(fit.posterior["infection_fatality_ratio"].median()) < 0.98
    low, high = np.quantile(fit.forecast(7).counts["deaths"].sum("date"), [0.05, 0.95])
    assert low < 68 < high


@pytest.mark.thorough
@pytest.mark.slow
def test_wastewater_does_not_collapse_zurichs_forecast(real_data):
    path = real_data("zurich/sars_cov_2.csv")
    columns = {"cases": "cases", "wastewater": "load"}
    data = {name: je.read_counts(path, count_column=column, end="2022-03-06") for name, column in columns.items()}
    forecast = je.fit(je.read_model("seir", population=471e3, generation_time=(3, 2.4), data=data), data).forecast(28)
    later = je.read_counts(path, count_column="cases", start="2022-03-07").values[:28, 0]
    low, high = np.quantile(forecast.counts["cases"], [0.05, 0.95], axis=0)
    assert np.sum((low <= later) & (later <= high)) >= 22  # The 5% quantile of Binomial(28, 0.9).
    assert "assumed-immunity" in forecast.findings.codes


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["ode", pytest.param("ukf", marks=pytest.mark.thorough)])
def test_r_is_continuous_and_reverts_by_each_draws_susceptibles(engine, tmp_path):
    """With steps of next to nothing, each future level follows from R and S where its interval starts."""
    truth = je.Model(
        je.catalogue.sir(),
        population=2e5,
        parameters={"beta": 0.5, "gamma": 0.25},
        initial={"I": 300, "R": 6e4},
        observe={"cases": je.Incidence("S", "I", reporting=0.4, overdispersion=0.01)},
    )
    walk = je.RandomWalk(dist.LogNormal(-0.7, 0.1), scale=1e-6, smooth=True, toward_r=0.9, persistence=0.6)
    model = truth.replace(parameters={"beta": walk})
    je.fit(model, je.simulate(truth, 31).to_counts(), engine=engine, method="laplace", draws=10).save(tmp_path / "f.nc")
    forecast = je.load_fit(tmp_path / "f.nc").forecast(25)
    beta, r = forecast.parameter("beta").values, forecast.reproduction_number().values
    for first in (35, 42, 49):
        gap = np.log(r[:, first] / beta[:, first] * beta[:, first - 1] / 0.9)
        steps = np.diff(np.log(beta[:, first - 1 : first + 7]), axis=1)
        # A filter's run is random, and so not quite that by which its steps were set.
        np.testing.assert_allclose(steps, -0.4 * gap[:, None] / 7 * np.ones(7), atol=1e-5 if engine == "ode" else 3e-4)


@pytest.mark.parametrize("change", ["none", "replace", "imported"])
def test_a_replay_sees_nothing_of_the_later_counts(change):
    def made(days):
        counts = {"cases": je.read_counts(DAYS[:days])}
        imported = pd.DataFrame({"day": range(days), "cases": range(days)}) if change == "imported" else None
        model = je.read_model("seir", population=2e5, data=counts, imported=imported)
        if change == "replace":
            model = model.replace(observe={"cases": replace(model.observe["cases"], weekday=False)})
        return model, counts

    replayed, then = as_known_on(41, *made(70))[0], made(42)[0]
    assert replayed.observe["cases"].reporting == then.observe["cases"].reporting == pytest.approx(0.42)
    assert sorted(replayed.notes) == sorted(then.notes)
    if change == "imported":
        np.testing.assert_array_equal(replayed.parameters["imported"].values, then.parameters["imported"].values)
        assert replayed.parameters["imported_seen"] == then.parameters["imported_seen"]


def test_a_replay_keeps_a_fraction_that_the_user_gave():
    counts = {"cases": je.read_counts(DAYS)}
    model = je.read_model("seir", population=2e5, data=counts)
    model = model.replace(observe={"cases": replace(model.observe["cases"], reporting=0.7)})
    assert as_known_on(41, model, counts)[0].observe["cases"].reporting == 0.7
    assert not any("It is taken as" in note for note in model.notes)


@pytest.mark.parametrize(("first_death", "weeks"), [(68, 1), (50, 3)])
def test_a_week_that_cannot_be_replayed_is_refused_before_the_fit(first_death, weeks, monkeypatch):
    data = {"cases": DAYS, "deaths": DAYS[first_death:]}
    monkeypatch.setattr("jaxepi.workflows.population.plan.try_prior", lambda *_: pytest.fail("the fit began"))
    with pytest.raises(je.InputError, match=f"deaths has nothing before day {first_death}, so {weeks - 1} weeks"):
        je.fit(je.read_model("seir", population=1e7, data=data), data, replay=weeks)


def test_a_preset_builds_its_model_once(monkeypatch):
    built, check = [], je.Model.__init__
    monkeypatch.setattr(je.Model, "__init__", lambda *given, **named: built.append(check(*given, **named)))
    counts = je.read_counts(ROOT / "examples/cases.csv")
    few = replace(counts, values=counts.values // 50)
    je.read_model("seir", population=1e6, data={"cases": counts, "deaths": few}, imported=few)
    assert len(built) == 1
