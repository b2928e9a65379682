"""``trace`` by each method, and the choice of tests."""

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.linalg

import jaxepi as je
from jaxepi.inference.people import mean_field
from tests.conftest import ROOT
from tests.enumeration import exact_marginals

pytestmark = pytest.mark.usefixtures("quietly")

RATES = {"beta_per_contact": 0.6, "outside": 0.01, "sigma": 0.9, "gamma": 0.3}
SEIR = je.PeopleModel(
    je.catalogue.seir().with_channels(outside="outside"),
    parameters=RATES,
    initial={"I": 0.1},
    assays=je.Assay(0.9, 0.95),
)
TREE = [(0, 0, 1, 2.0), (1, 0, 2, 1.0)]
TESTS = [(2, [1], 1), (3, [2, 3], 0), (4, [1], 1)]


def table(tests):
    rows = [(day, person, pool, result) for pool, (day, members, result) in enumerate(tests) for person in members]
    return pd.DataFrame(rows, columns=["time", "person", "pool", "result"])


def log(days=5, meetings=TREE):
    return je.Contacts.from_arrays(range(4), days, *np.transpose(meetings))


def exact(tests=TESTS):
    return exact_marginals("SEIR", [0.1] * 4, TREE, [], RATES, tests)


@pytest.mark.slow
def test_mean_field_is_exact_without_loops_and_raises_earlier_contacts():
    result = je.trace(SEIR, log(), tests=table(TESTS), method="mean-field")
    np.testing.assert_allclose(result.probabilities, exact(), atol=3e-4)
    assert result.infected[0, 0] > 0.3
    np.testing.assert_allclose(result.as_known([2])[0], exact(TESTS[:1])[2, 1:3].sum(axis=0), atol=3e-4)
    assert result.allocate(0).empty
    assert result.allocate(99)["person"].tolist()[-1] == 1  # Already known to be positive.
    for chosen in (
        result.allocate(2, rule="paper"),
        result.allocate(2, rule="split"),
        result.allocate(2, rule="pools"),
        result.allocate(penalty=1e-4),
    ):
        assert np.isfinite(chosen.drop(columns="person").to_numpy(float)).all()
        assert chosen["person"].is_unique
    assert result.early_warnings({"high": 0.8})[["person", "since"]].to_numpy().tolist() == [
        [1, int(np.argmax(result.infected.values[:, 1] > 0.8))]
    ]
    with pytest.raises(je.InputError, match="No symptoms were given"):
        result.without_symptoms()


def test_those_who_report_a_symptom_are_not_listed_as_without():
    model = SEIR.replace(initial={"I": [0, 1]}, symptoms={"fever": {"I": 0.5, "rest": 0.1}})
    diary = pd.DataFrame({"time": 0, "person": [0, 1], "fever": [1, 0]})
    result = je.trace(model, log(days=2, meetings=TREE[:1]), symptoms=diary, method="mean-field")
    assert result.without_symptoms()["person"].tolist() == [1]


@pytest.mark.slow
def test_gibbs_gives_the_exact_answer_with_hindsight_on_the_day_and_when_resumed():
    # The standard error of a probability is at most 0.5 / sqrt(ESS).
    result = je.trace(SEIR, log(), tests=table(TESTS), method="gibbs")
    tolerance = 4 * 0.5 / np.sqrt(result.verdict.ess_bulk)
    assert result.converged
    np.testing.assert_allclose(result.probabilities, exact(), atol=tolerance)
    np.testing.assert_allclose(
        result.as_known([2], draws=1000)[0], exact(TESTS[:1])[2, 1:3].sum(axis=0), atol=tolerance
    )
    assert result.sources().query("person == 1").iloc[0][["source", "likeliest_date"]].tolist() == [0, 0]
    assert result.allocate(1)["uncertainty"].notna().all()
    later = [*TESTS, (4, [0], 1)]
    resumed = je.trace(SEIR, log(), tests=table(later), method="gibbs", resume=result)
    np.testing.assert_allclose(resumed.probabilities, exact(later), atol=4 * 0.5 / np.sqrt(resumed.verdict.ess_bulk))


@pytest.mark.parametrize("method", ["gibbs", "mean-field"])
@pytest.mark.slow
def test_a_perfect_test_that_contradicts_itself_names_its_row(method):
    with pytest.raises(je.InputError, match=r"row [012]: .*contradicts"):
        je.trace(SEIR.replace(assays=je.Assay(1, 1)), log(), tests=table([(2, [1], 1), (2, [1, 2], 0)]), method=method)


def test_one_diffusion_coefficient_for_all_is_refused_in_words():
    with pytest.raises(je.InputError, match="by compartment"):
        SEIR.arrays(log(), diffusion=0.2)


@pytest.mark.parametrize(("solver", "tolerance"), [("adaptive", 1e-5), ("euler", 2e-3)])
def test_pure_diffusion_round_a_hub_is_the_matrix_exponential(solver, tolerance):
    graph, still = nx.star_graph(200), dict.fromkeys(RATES, 0.0)
    contacts = je.Contacts.from_networkx([graph, nx.empty_graph(201), graph])
    result = je.trace(
        SEIR.replace(parameters=still, initial={"I": [1]}),
        contacts,
        method="diffusion",
        diffusion={"S": 0.5, "I": 0.5},
        solver=solver,
    )
    expected = scipy.linalg.expm(-0.5 * nx.laplacian_matrix(graph).toarray())[1]
    np.testing.assert_allclose(result.infected[1:], [expected, expected], atol=tolerance)
    np.testing.assert_allclose(result.probabilities.sum("compartment"), 1)


@pytest.mark.slow
def test_a_place_passes_infection_on_until_it_is_cleaned():
    contacts = log(meetings=[(0, 0, 3, 3.0), (2, 1, 3, 3.0)])
    swab = {"time": 1, "person": 3, "result": 1, "kind": "surface"}
    model = SEIR.replace(parameters={"place_decay": 0.1, "outside": 0.0}, initial={"I": [0]})
    dirty, cleaned = (
        je.trace(model, contacts, tests=pd.DataFrame(rows)) for rows in ([swab], [swab, swab | {"kind": "cleaning"}])
    )
    contaminated = 0.85 * -np.expm1(-1.8) / (0.85 * -np.expm1(-1.8) + 0.01 * np.exp(-1.8))
    assert float(dirty.infected[3, 1]) == pytest.approx(contaminated * np.exp(-0.1) * -np.expm1(-1.8), abs=1e-3)
    assert float(cleaned.infected[3, 1]) < 1e-9
    assert (dirty.method, len(dirty.ranking())) == ("mean-field", 3)


@pytest.mark.slow
def test_rates_are_learnt_from_tests():
    truth = je.PeopleModel(
        je.catalogue.sir(), parameters={"beta_per_contact": 0.05, "gamma": 0.15}, initial={"I": 0.05}
    )
    contacts = je.graphs.random_daily(400, days=20, contacts_per_day=6)
    schedule = pd.DataFrame(
        [(day, person) for day in range(1, 20, 2) for person in range(400)], columns=["time", "person"]
    )
    free = truth.replace(parameters=dict.fromkeys(truth.parameters, dist.LogNormal(-2.0, 1.0)))
    summary = je.trace(
        free, contacts, tests=je.simulate_people(truth, contacts).tests(schedule), method="mean-field"
    ).summary
    for name, value in truth.parameters.items():
        assert abs(summary.loc[name, "mean"] - value) < 4 * summary.loc[name, "sd"] < 0.5 * value


@pytest.mark.slow
def test_the_command_with_a_preset_and_awkward_names(run, write, tmp_path):
    names = ["=Ann", "<i>Bo", "007", "NA", "Eve", "Fay"]
    contacts = "time,person_a,person_b\n" + "".join(
        f"2021-03-0{day},{names[day % 6]},{names[(day + 2) % 6]}\n" for day in range(1, 9)
    )
    groups = "person,group\n" + "".join(f"{name},{index // 2}\n" for index, name in enumerate(names))
    tests = "time,person,group,result\n2021-03-07,,0,detected\n2021-03-08,,0,pos\n2021-03-08,<i>Bo,,neg\n"
    tests += "2021-03-08,,1,neg\n2021-03-08,,2,void\n"
    files = (write(contacts, "c.csv"), "--groups", write(groups, "g.csv"), "--tests", write(tests, "t.csv"))
    code, _, error = run("trace", *files, "--model", "seir", "--budget", 2, "--out", tmp_path)
    assert (code, "gibbs method was chosen" in error) == (0, True)
    risk = pd.read_csv(tmp_path / "risk.csv", keep_default_na=False, dtype={"person": str})
    assert list(risk.columns) == ["time", "person", "p_infected", "S", "E", "I", "R"]
    assert set(risk["person"]) == {"'=Ann", *names[1:]}
    np.testing.assert_allclose(risk[list("SEIR")].sum(axis=1), 1, atol=1e-6)
    assert (tmp_path / "test_next.csv").read_text().startswith("person,p_infected,uncertainty\n'=Ann,")
    assert "<i>" not in (tmp_path / "report.html").read_text()


def test_the_example_model_file_loads():
    path = ROOT / "models" / "people" / "households.toml"
    model = je.read_people_model(path, contacts=log(), overrides={"pooling": "linear", "gamma": 0.5})
    assert (model.assays["infection"].pooling, model.assays["infection"].specificity, model.parameters["gamma"]) == (
        "linear",
        0.99,
        0.5,
    )


@pytest.mark.parametrize("first", ["Ann", ("Ann",), {"Ann"}])
def test_first_cases_may_be_named_in_any_collection(first):
    contacts = je.Contacts.from_arrays(["Ann", "Bo", "Cy", "Di"], 5, *np.transpose(TREE))
    result = je.trace(SEIR.replace(initial={"I": first}), contacts, method="mean-field")
    np.testing.assert_allclose(result.infected[0], [1, 0, 0, 0], atol=1e-9)
    assert "gamma: 0.3." in result.assumptions
    assert result.plot_graph(3).axes[0].get_title() == "day 3"


@pytest.mark.slow
def test_one_pass_back_is_the_first_of_many_and_the_likelihood_has_its_slope():
    arrays = SEIR.arrays(log(), tests=table(TESTS))
    disease, around, evidence = arrays.joint.disease, arrays.around, arrays.evidence

    @jax.jit
    def likelihood(rate):
        return je.kernels.mean_field_filter(arrays, arrays.at(beta_per_contact=rate)).log_likelihood

    with jax.enable_x64():
        parameters = arrays.at()
        once = je.kernels.mean_field_smoother(arrays, parameters).probabilities
        difference = (likelihood(0.6 + 1e-6) - likelihood(0.6 - 1e-6)) / 2e-6
        np.testing.assert_allclose(jax.grad(likelihood)(0.6), difference, rtol=1e-6)
        memory = mean_field._forward(problem := mean_field._Problem(disease, parameters, around, evidence), None)[1]
        silent = [[[np.ones((5, around.meetings["contact"].width))] * 2] * 2]
        back = mean_field._backward(problem, memory, silent, 1.0)
        general = mean_field._forward(problem, back)[0].probabilities
    np.testing.assert_allclose(once, general, atol=1e-6)


def test_gibbs_does_not_vouch_for_meetings_that_transmit_almost_surely():
    result = je.trace(SEIR.replace(parameters={"beta_per_contact": 40}), log(), tests=table(TESTS), method="gibbs")
    assert "almost surely" in result.verdict.problems[-1]
