"""Simulating people, estimating from their diaries, and the bridge to a population."""

from dataclasses import replace

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.optimize

import jaxepi as je
from jaxepi.inference.people import baum_welch
from jaxepi.results.arviz_bridge import arviz

pytestmark = pytest.mark.usefixtures("quietly")

SYMPTOMS = {"fever": {"I": 0.9, "rest": 0.05}, "cough": {"I": 0.7, "rest": 0.1}}
TRUTH = je.PeopleModel(
    je.catalogue.sir(), parameters={"beta_per_contact": 0.01, "gamma": 0.2}, initial={"I": 0.08}, symptoms=SYMPTOMS
)
FREE = TRUTH.replace(parameters={"beta_per_contact": dist.LogNormal(-4.0, 1.0), "gamma": dist.LogNormal(-2.0, 1.0)})
CONTACTS = je.graphs.four_groups(days=25)


@pytest.fixture(scope="module")
def outbreak():
    return je.simulate_people(TRUTH, CONTACTS)


@pytest.fixture(scope="module")
def fit(outbreak):
    return je.fit_diaries(FREE, CONTACTS, outbreak.symptoms())


@pytest.mark.slow
def test_weights_households_and_outside_multiply_exactly():
    star = nx.Graph([(0, leaf, {"weight": 2.0}) for leaf in range(1, 20_001)])
    contacts = je.Contacts.from_networkx(star, 2).with_groups(dict.fromkeys(range(2001), "home"))
    rates = {"beta_per_contact": 0.1, "home_per_contact": 0.5, "outside": 0.05, "gamma": 0.0}
    model = je.PeopleModel(
        je.catalogue.sir().with_channels(outside="outside", group="home"), parameters=rates, initial={"I": [0]}
    )
    infected = je.simulate_people(model, contacts).infected.values[1]
    for people, hazard in ((infected[1:2001], 0.75), (infected[2001:], 0.25)):
        assert abs(people.mean() + np.expm1(-hazard)) < 4 * people.std() / np.sqrt(len(people))


@pytest.mark.slow
def test_nuts_finds_the_truth_and_arviz_takes_it(fit, outbreak):
    assert fit.converged
    for name, truth in TRUTH.parameters.items():
        assert abs(fit.summary.loc[name, "mean"] - truth) < 4 * fit.summary.loc[name, "sd"] < 0.4 * truth
    assert arviz().loo(fit.idata, pointwise=True).pareto_k.shape == (200,)
    assert (fit.decode() == outbreak.states).mean() > (fit.decode("vote") == outbreak.states).mean() > 0.7
    assert len(fit.plot().axes) + len(outbreak.plot_graph([0, 5]).axes) == 5


@pytest.mark.slow
def test_joint_em_never_lowers_the_likelihood(fit):
    density, position, values = fit._diaries.prior, np.array([-8.0, 1.0]), []
    with jax.enable_x64():
        for _ in range(10):
            values.append(float(density(position)))
            position = baum_welch.maximisation(
                density, position, baum_welch.expectation(density, position, baum_welch.Variant())
            )
    assert np.diff(values).min() > -1e-6
    assert values[-1] > values[0] + 100


@pytest.mark.slow
def test_the_papers_variants(fit, outbreak):
    def estimate(diaries=None, **options):
        return je.fit_diaries(FREE, CONTACTS, diaries or outbreak.symptoms(), method="em", **options)

    values = outbreak.symptoms().values.copy()
    values[:, 1] = -1
    fever_alone = estimate(replace(outbreak.symptoms(), values=values), neighbours="symptoms").posterior["gamma"].item()
    weighted = estimate(weights={"fever": 1, "cough": 0}, neighbours="symptoms").posterior["gamma"].item()
    assert weighted == pytest.approx(fever_alone, rel=0.03)
    online = estimate(online=True).history["gamma"].values
    assert len(online) == 25
    assert online[-1] == pytest.approx(fit.summary.loc["gamma", "mean"], rel=0.05)


@pytest.mark.slow
def test_a_discount_weighs_each_day_by_its_age(outbreak):
    """Where a symptom shows the state exactly, recoveries are binomial, and each day's are weighted by hand."""
    ill = outbreak.infected.values.astype(bool)
    diaries = replace(outbreak.symptoms(), values=np.stack([ill, ill], axis=1).astype(np.int8))
    model = FREE.replace(symptoms={name: {"I": 1.0, "rest": 0.0} for name in SYMPTOMS})
    recovered, stayed = (ill[:-1] & ~ill[1:]).sum(axis=1), (ill[:-1] & ill[1:]).sum(axis=1)

    def by_hand(discount):
        def loss(log_rate):
            rate, weights = np.exp(log_rate), discount ** np.arange(len(stayed))[::-1]
            return (log_rate + 2) ** 2 / 2 - weights @ (recovered * np.log(-np.expm1(-rate)) - stayed * rate)

        return np.exp(scipy.optimize.minimize_scalar(loss, bounds=(-5, 1)).x)

    with pytest.warns(je.JaxepiWarning, match="their last 2.5 days"):
        estimate = je.fit_diaries(model, CONTACTS, diaries, method="em", discount=0.6).posterior["gamma"].item()
    assert estimate == pytest.approx(by_hand(0.6), rel=1e-3)
    assert estimate != pytest.approx(by_hand(1.0), rel=1e-2)


@pytest.mark.slow
@pytest.mark.thorough
def test_gibbs_finds_the_length_of_a_silent_infectious_stage_and_baum_welch_warns_that_it_cannot():
    disease = je.Disease(
        je.Infection("S", "E", by=("E", "I"), rate="beta"),
        je.Transition("E", "I", "alpha"),
        je.Transition("I", "S", "gamma"),
    )
    rates = {"beta_per_contact": 0.08, "alpha": 0.25, "gamma": 0.3}
    truth = je.PeopleModel(disease, parameters=rates, initial={"E": 0.1}, symptoms=SYMPTOMS)
    contacts = je.Contacts.from_networkx(nx.random_regular_graph(3, 200, seed=0), 60)
    outbreak = je.simulate_people(truth, contacts)
    free = truth.replace(parameters={"alpha": dist.LogNormal(-1.0, 1.0)})
    with pytest.warns(je.JaxepiWarning, match="alpha may be twice too high"):
        biased = je.fit_diaries(free, contacts, outbreak.symptoms(), method="em").posterior["alpha"].item()
    exact = je.fit_diaries(free, contacts, outbreak.symptoms(), method="gibbs", chains=2, draws=300, warmup=100)
    mean, sd = exact.summary.loc["alpha", ["mean", "sd"]]
    assert abs(mean - 0.25) < 4 * sd < biased - 0.25
    assert (exact.decode() == outbreak.states).mean() > (outbreak.states == 0).mean()
    assert exact.population_model().parameters["alpha"] == pytest.approx(-np.expm1(-mean), abs=sd)


def test_a_rate_given_for_each_group_reaches_its_members():
    arrays = TRUTH.replace(parameters={"gamma": je.PerGroup(dist.LogNormal(-2.0, 1.0))}).arrays(CONTACTS)
    rates = np.asarray(arrays.at(gamma=[0.1, 0.2, 0.3, 0.4]).rates["gamma"])
    assert np.unique(rates, return_counts=True)[1].tolist() == [len(group) for group in CONTACTS.groups.values()]


def test_partial_pooling_shrinks_each_person_towards_the_centre(outbreak):
    model = TRUTH.replace(parameters={"gamma": je.PerPerson(dist.LogNormal(-2.0, 1.0), 0.5)})
    rates = je.fit_diaries(model, CONTACTS, outbreak.symptoms(), method="em").posterior["gamma"].values.ravel()
    days_ill = outbreak.infected.sum("date").values
    assert np.corrcoef(np.log(rates[days_ill > 0]), days_ill[days_ill > 0])[0, 1] < -0.8
    assert np.log(rates).std() < 0.5


@pytest.mark.slow
def test_the_bridge_keeps_mean_stays_and_contacts_and_carries_uncertainty(fit):
    model = fit.population_model()
    np.testing.assert_allclose(
        model.parameters["gamma"], 1 - np.exp(-float(fit.posterior["gamma"].median())), rtol=1e-4
    )
    graph = CONTACTS.to_networkx(0)
    assert model.mixing[0, 1] == pytest.approx(nx.cut_size(graph, range(40), range(40, 90)) / 40)
    assert model.mixing[0, 0] == pytest.approx(2 * graph.subgraph(range(40)).size() / 40)
    r0 = fit.project(20, draws=12).parameters["R0"]
    assert 0.02 < r0.std() / r0.mean() < 0.3


def test_symptoms_after_death_name_the_person_and_day(write):
    contacts = je.read_contacts(write("time,person_a,person_b\n1,Ann,Bo\n4,Ann,Bo\n"))
    rates = {"beta_per_contact": 0.1, "sigma": 0.3, "gamma": 0.2, "mu": 0.01}
    model = je.PeopleModel(
        je.catalogue.seird(), parameters=rates, initial={"I": 0.5}, symptoms={"fever": {"I": 0.9}, "dead": {"D": 1}}
    )
    with pytest.raises(je.InputError, match=r"Bo is impossible on day 3.*fever"):
        je.fit_diaries(model, contacts, write("time,person,fever,dead\n2,Bo,no,yes\n3,Bo,yes,\n", "s.csv"))


def test_a_populations_rate_is_not_a_rate_per_contact():
    with pytest.raises(je.InputError, match="give beta_per_contact"):
        TRUTH.replace(parameters={"beta": 0.3})
