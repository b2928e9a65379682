"""A figure is named for what it is, and an equivalent way to write a model changes none."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.conftest import ROOT

COUNTS = je.read_counts(pd.Series(range(30, 0, -1), pd.date_range("2023-05-01", periods=30)))


def sir(beta, **changes):
    parts = {"population": 1e5, "parameters": {"beta": beta, "gamma": 0.2}, "initial": {"I": 5}} | changes
    return je.Model(je.catalogue.sir(), **parts)


@pytest.mark.slow
def test_a_presets_r0_says_what_it_is_beside_its_row_and_atop_the_report(quietly, tmp_path):
    fit = je.load_fit(ROOT / "tests/releases/0491c29/preset.nc")
    assert next(row for row in repr(fit).splitlines() if row.startswith("R0")).endswith("<- R in the first week")
    fit.report(tmp_path / "report.html")
    top = (tmp_path / "report.html").read_text().partition("<h2>")[0]
    assert [part for part in ("R in the first week", "no one immune", "SARS-CoV-2") if part not in top] == []


def test_a_true_r0_needs_no_note(demo_fit):
    assert (demo_fit.notes, "<-" in repr(demo_fit)) == ([], False)


@pytest.mark.parametrize(
    ("beta", "label"), [(je.Seasonal(0.4, 0.3, 90), "R on the first day"), (je.Steps(0.4, {5: 0.1}), "R at the start")]
)
def test_r0_under_changing_rates(beta, label):
    assert label in repr(je.simulate(sir(beta), 10))


@pytest.mark.parametrize("beta", [je.Forced(0.4, lambda t: jnp.exp(-t / 50)), je.Steps(0.4, {10: 0.1})])
def test_a_delay_that_moves_day_zero_names_start(beta, recwarn):
    model = sir(beta, observe={"cases": je.Incidence("S", "I", delay=[0.5, 0.3, 0.2])})
    model.replace(start="2023-04-20").numpyro_model(COUNTS)
    model.replace(parameters={"beta": je.Steps(0.4, {"2023-05-10": 0.1})}).numpyro_model(COUNTS)
    assert not [warning for warning in recwarn if warning.category is je.JaxepiWarning]
    with pytest.warns(je.JaxepiWarning, match="starts on 2023-04-29.*Give the model a start"):
        model.numpyro_model(COUNTS)


@pytest.mark.parametrize("beta", [lambda gamma: 2 * gamma, je.Forced(0.4, lambda I: 1 / (1 + I))])  # noqa: E741
def test_a_function_of_anything_but_time(beta):
    with pytest.warns(je.JaxepiWarning, match="it is given the time in days"):
        sir(beta)


STRAINS = je.Disease(
    je.Infection("S", "E", by="A", rate=0.9),
    je.Transition("E", "A", 0.5),
    je.Infection("S", "B", by="B", rate=0.25),
    *(je.Transition(name, "R", 0.2) for name in "AB"),
)


def test_strains_share_the_infected():
    first = je.simulate(je.Model(STRAINS, population=1e5, parameters={}, initial={"infected": 10}), 1).states[0]
    growth = np.linalg.eigvals([[-0.5, 0.9], [0.5, -0.2]]).max()
    np.testing.assert_allclose(
        first.sel(compartment=["E", "A", "B"]), [*5 * np.array([growth + 0.2, 0.5]) / (growth + 0.7), 5]
    )


def test_a_strain_that_is_absent():
    with pytest.warns(je.JaxepiWarning, match="No one ever carries the strain in E, A"):
        model = je.Model(STRAINS, population=1e5, parameters={}, initial={"B": 10})
    assert "R of the fastest strain" in repr(je.simulate(model, 1))


@pytest.mark.parametrize("scale", [1, 12])
def test_a_presets_prior_on_r0_does_not_follow_the_unit_of_the_mixing(scale):
    mixing = scale * np.array([[0.7, 0.5], [0.2, 0.7]])
    model = je.read_model("seir", population={"a": 2e5, "b": 7e5}, mixing=mixing, data=COUNTS)
    median = float(np.exp(model.parameters["beta"].initial.loc))
    at_median = model.replace(parameters={"beta": median}, initial={"infected": 1})
    assert float(je.simulate(at_median, 1).parameters["R0"]) == pytest.approx(1.2, rel=1e-5)


def test_groups_match_whatever_their_spaces():
    frame = pd.DataFrame({"day": [1, 2], "group": "San\u00a0Juan", "count": [3, 1]})
    model = je.read_model("sir", population={"San\u00a0Juan": 1e4, "b": 1e4}, data=frame)
    assert model.numpyro_model(frame).streams[0].periods.counts[:, 0].tolist() == [3, 1]


def rewritten(seed):
    """One disease with reinfection; but for seed 0, with its factor moved, its flows shuffled and new names."""
    random = np.random.default_rng(seed)
    factor = 25.0 ** random.choice([-1, 1]) if seed else 1.0
    names = dict(zip("SEIR", random.permutation(["w", "x", "y", "z"]).tolist() if seed else "SEIR", strict=True))
    s, e, i, r = names.values()
    by = dict([(e, 0.25 * factor), (i, factor)][:: -1 if seed else 1])
    flows = [
        je.Infection(s, e, by=by, rate="b"),
        je.Transition(e, i, 0.4),
        je.Transition(i, r, 0.2),
        je.Infection(r, e, by=by, rate="c"),
    ]
    order = [3, *random.permutation(3)] if seed else range(4)
    return je.Disease(*(flows[k] for k in order), symptomatic=i), names, factor


def population_results(seed):
    disease, names, factor = rewritten(seed)
    groups = ["a", "b"][:: -1 if seed else 1]
    mixing = pd.DataFrame([[1, 0.2], [0.4, 0.8]], ["a", "b"], ["a", "b"])
    model = je.Model(
        disease,
        population={name: {"a": 3000, "b": 5000}[name] for name in groups},
        mixing=mixing * (4 if seed else 1),
        parameters={"b": 0.6 / factor / (4 if seed else 1), "c": 0.1 / factor / (4 if seed else 1)},
        initial={"infected": {"a": 30, "b": 5}},
        observe={"cases": je.Incidence(names["E"], names["I"], overdispersion=0.1)},
    )
    counts = pd.DataFrame(
        [(day, name, 8 + day + ord(name) % 3) for day, name in itertools.product(range(12), groups)],
        columns=["day", "group", "count"],
    )
    ode, ukf = je.simulate(model, 12), je.estimate_states(model, counts)
    same = {"compartment": list(names.values()), "group": ["a", "b"]}
    exact = [ode.states.sel(same), ode.reproduction_number(), ode.parameters["R0"]]
    # The UKF's sigma points follow the order of the compartments, which matters beyond the second order.
    close = [ukf.log_likelihood, ukf.smoothed["mean"].sel(same)]
    noisy = model.replace(noise=je.TransmissionNoise(volatility=0.05 / factor, jumps_per_day=0))
    paths = [je.simulate(model, 12, draws=400, engine="chain_binomial"), je.simulate(noisy, 12, draws=400)]
    return exact, close, [run.states.sel(same).values[:, -1] for run in paths]


def people_results(seed):
    disease, names, factor = rewritten(seed)
    meetings = je.graphs.random_daily(30, days=6, contacts_per_day=8).to_frame()
    contacts = je.read_contacts(meetings.sample(frac=1, random_state=seed))
    model = je.PeopleModel(
        disease,
        parameters={"b_per_contact": 0.04 / factor, "c_per_contact": 0.01 / factor},
        initial={names["I"]: 0.1},
        assays=je.Assay(detects=names["I"]),
    )
    tests = pd.DataFrame({"time": [1, 2, 4], "person": [0, 1, 2], "result": [1, 0, 1]})
    exact = []
    for method in ("mean-field", "diffusion"):
        trace = je.trace(model, contacts, tests=tests, method=method)
        exact += [
            trace.infected.sortby("person"),
            trace.allocate(30, rule="paper").sort_values("person")["uncertainty"],
        ]
    gibbs = je.trace(model, contacts, tests=tests, method="gibbs", draws=1000, seed=seed)
    return exact, gibbs.summary.loc["infected_days"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.thorough
def test_an_equivalent_population_model_gives_the_same_results(seed, quietly):
    (exact, close, paths), (exact_too, close_too, paths_too) = population_results(0), population_results(seed)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-6), exact, exact_too)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3), close, close_too)
    for one, other in zip(paths, paths_too, strict=True):
        # The moments of a path and of its square, each within four standard errors.
        for a, b in ((one, other), ((one - one.mean(0)) ** 2, (other - other.mean(0)) ** 2)):
            assert np.all(np.abs(a.mean(0) - b.mean(0)) <= 4 * np.sqrt((a.var(0) + b.var(0)) / len(a)))


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.parametrize("seed", [1, 2])
def test_an_equivalent_model_of_people_gives_the_same_results(seed):
    (exact, drawn), (exact_too, drawn_too) = people_results(0), people_results(seed)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6), exact, exact_too)
    error = np.sqrt(sum(row["sd"] ** 2 / row["ess_bulk"] for row in (drawn, drawn_too)))
    assert abs(drawn["mean"] - drawn_too["mean"]) < 4 * error
