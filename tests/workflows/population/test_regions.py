"""Gravity, testing, and fits of several regions by the UKF."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.core.mixing import gravity_between
from jaxepi.models.population.positive_tests import Screening

pytestmark = pytest.mark.usefixtures("quietly")

PLACES = pd.DataFrame({"population": [1e5, 2e5], "lat": [30.0, 31.0], "lon": [-97.0, -97.0]}, index=["a", "b"])


def regional(**changes):
    settings = {"population": PLACES, "parameters": {"beta": 0.3, "gamma": 0.2}, "initial": {"I": 300}}
    return je.Model(je.catalogue.sir(), **settings | changes)


def counts(rows):
    frame = pd.DataFrame(rows, pd.date_range("2021-01-01", periods=len(rows), name="date"), ["a", "b"])
    return je.read_counts(frame.rename_axis(columns="region").stack().rename("n"), group_column="region")


def test_gravity_falls_with_the_square_of_distance():
    between = gravity_between("abc", np.array([1.0, 2, 3]), np.array([[0.0, 0], [1, 0], [3, 0]]))
    np.testing.assert_allclose(between * 2, [[0, 2, 3 / 9], [2, 0, 6 / 4], [3 / 9, 6 / 4, 0]])


STATE = np.array([[7e5, 1e5], [6e4, 2e4], [5e4, 3e4], [2e4, 1e4], [9e3, 1e3]])
TESTING = {"sensitivity": 0.85, "specificity": 0.99, "symptomatic_ratio": 3.0, "asymptomatic": 0.2}


def sensed(state, **values):
    values = {name: jnp.array([value]) if name != "background_symptoms" else value for name, value in values.items()}
    return Screening(je.catalogue.seird(), {}, {}).sensing(TESTING | values, jnp.array(state))


def test_positives_have_the_mean_and_variance_of_equations_20_and_43(float64):
    s, e, i, r, _ = STATE
    well, ill = (0.03 * 0.9 + 0.09 * 0.1) * (s + r), 0.09 * 0.8 * i + 0.03 * (0.2 * i + e)
    weights, chance, _ = sensed(STATE, testing_rate=0.03, background_symptoms=0.1)
    mean = np.sum(weights * STATE, axis=0)
    np.testing.assert_allclose(mean, 0.01 * well + 0.85 * ill)
    np.testing.assert_allclose(mean * (1 - chance), well * 0.01 * 0.99 + ill * 0.85 * 0.15)


def test_derived_rates_give_back_the_tests_and_positivity_unless_bounded(float64):
    weights, _, bounded = sensed(STATE, tested=0.01, positivity=0.15)
    assert not bounded
    assert float(np.sum(weights * STATE)) == pytest.approx(0.15 * 0.01 * STATE[:4].sum())
    assert float(np.sum(weights * STATE / np.array([[0.01], [0.85], [0.85], [0.01], [1]]))) == pytest.approx(
        0.01 * STATE[:4].sum()
    )
    assert sensed(STATE * np.array([[1], [0.1], [0.1], [1], [1]]), tested=0.01, positivity=0.15).bounded


TESTED = {"cases": je.PositiveTests(tests="tests", positives="cases")}
LINEAR = je.Stepping(1, "linear")
TOO_FAST = {"beta": 0.3, "gamma": je.Steps(0.2, {"2021-01-02": [0.2, 1.4]})}


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: regional(population=PLACES.assign(lat=30.0), mixing=je.Gravity(0.1)),
            "'a' and 'b' are at the same place",
        ),
        (lambda: regional(population=PLACES["population"], mixing=je.Gravity(0.1)), "needs coordinates"),
        (lambda: regional(mixing=pd.DataFrame([[1.0]], ["a"], ["a"])), "no row or no column for 'b'"),
        (
            lambda: je.fit(
                regional(observe=TESTED), {"cases": counts([[9, 9], [9, 120]]), "tests": counts([[99, 99]] * 2)}
            ),
            "120 positives on 2021-01-02 in b, but there were only 99",
        ),
        (
            lambda: je.fit(
                regional(observe=TESTED), {"cases": counts([[90, 90], [1, 9]]), "tests": counts([[999, 999]] * 2)}
            ),
            "0.10% on 2021-01-02 in a, and below the false-positive rate",
        ),
        (
            lambda: je.simulate(
                regional(stepping=LINEAR, parameters=TOO_FAST), 3, start="2021-01-01", engine="chain_binomial"
            ),
            "On 2021-01-02 in b, the probabilities of leaving I add up to 1.4",
        ),
        (
            lambda: je.estimate_states(
                regional(stepping=LINEAR, parameters=TOO_FAST, observe={"ill": je.Prevalence("I", noise="poisson")}),
                counts([[300, 300]] * 3),
            ),
            "On 2021-01-02 in b, the probabilities",
        ),
        (lambda: je.simulate(regional(noise=je.TransmissionNoise(jump_rate=20)), 3), "more than the 6 jumps"),
    ],
)
def test_bad_input_names_the_place_and_date(attempt, message):
    with pytest.raises(je.JaxepiError, match=message):
        attempt()


def test_a_mixing_file_may_have_numbers_for_names(write):
    matrix = je.read_mixing(write("Coupling\n,01,2\n01,1,0.5\n2,0.25,1\n"))
    assert matrix.loc["2", "01"] == 0.25


@pytest.mark.slow
@pytest.mark.thorough
def test_fit_and_forecast_by_the_ukf_from_a_long_file(run, write, tmp_path):
    truth = regional(
        mixing=je.Gravity(0.1), stepping=je.Stepping(1), observe={"cases": je.Incidence("S", "I", noise="poisson")}
    )
    simulation = je.simulate(truth, 35, start="2021-01-01", engine="chain_binomial", period=7)
    data = write(simulation.to_counts()["cases"].to_frame().to_csv(index=False))
    model = """
        disease = "sir"
        mixing = { gravity = 0.1 }
        stepping = { steps_per_day = 1 }
        parameters = { gamma = 0.2, beta = { distribution = "LogNormal", median = 0.2, scale = 1 } }
        initial = { I = 300 }
        observe.cases = { incidence = ["S", "I"], noise = "poisson" }
    """
    files = ("--model", write(model, "m.toml"), "--population", write(PLACES.to_csv(index_label="group"), "places.csv"))
    code, _, _ = run(
        "fit",
        data,
        *files,
        "--group-column",
        "group",
        "--end",
        "2021-01-28",
        "--engine",
        "ukf",
        "--horizon",
        7,
        "--out",
        tmp_path,
    )
    assert code == 0
    assert "<h2>Spread</h2>" in (tmp_path / "report.html").read_text()
    fit = je.load_fit(tmp_path / "fit.nc")
    assert abs(fit.summary.loc["beta", "mean"] - 0.3) < 4 * fit.summary.loc["beta", "sd"] < 0.02
    forecast = fit.forecast(7, scenario=je.Scale("beta", 0.5, "2021-01-29"))
    for draws, actual in (
        (forecast.baseline.counts["cases"][:, 0], simulation.counts["cases"][-1]),
        (
            fit.states().sel(compartment="I", date="2021-01-15"),
            simulation.states.sel(compartment="I", date="2021-01-15"),
        ),
    ):
        assert np.all(np.abs(draws.mean("draw") - actual) < 4 * draws.std("draw"))
        assert np.all(draws.std("draw") < 0.1 * actual)
    assert np.all(forecast.counts["cases"] < forecast.baseline.counts["cases"])


@pytest.mark.slow
def test_a_filters_fit_opens_with_the_users_own_model(tmp_path):
    parameters = {"beta": je.Forced(dist.LogNormal(-1.2, 0.3), lambda day: 1 + 0 * day), "gamma": 0.2}
    model = regional(parameters=parameters, observe={"cases": je.Incidence("S", "I", noise="poisson")})
    data = counts([[90, 95], [100, 98]])
    je.fit(model, data, engine="ukf", method="laplace", draws=10).save(tmp_path / "fit.nc")
    assert je.load_fit(tmp_path / "fit.nc", model=model).model.stepping == je.Stepping(2)
    with pytest.raises(je.InputError, match="not the one that was fitted"):
        je.load_fit(tmp_path / "fit.nc", model=model.replace(parameters={"gamma": 0.3}))


def test_a_map_takes_one_date_and_names_the_range_of_a_wrong_one():
    simulation = je.simulate(regional(), 5, start="2021-01-01")
    assert simulation.plot_map("2021-01-03").axes[0].get_title() == "2021-01-03"
    with pytest.raises(je.InputError, match="from 2021-01-01 to 2021-01-06"):
        simulation.plot_map(["2021-02-03"])


def test_tables_beside_the_counts_take_a_sheet_and_a_decimal_mark(write, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        PLACES.to_excel(book, sheet_name="places", index_label="group")
        pd.DataFrame(np.eye(2), PLACES.index, PLACES.index).to_excel(book, sheet_name="mixing", index_label="group")
    pd.testing.assert_frame_equal(
        je.read_populations(tmp_path / "book.xlsx", sheet="places"), PLACES, check_names=False
    )
    assert je.read_mixing(tmp_path / "book.xlsx", sheet="mixing").loc["b", "b"] == 1
    assert je.read_mixing(write("g\ta\tb\na\t1\t1,250\nb\t0\t1\n"), decimal=",").loc["a", "b"] == 1.25
