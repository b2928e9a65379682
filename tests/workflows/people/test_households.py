"""People who meet again and again, against enumeration."""

import itertools
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.binding.people import venues
from jaxepi.inference.people.cluster_messages import _log_ratios
from tests.enumeration import exact_marginals
from tests.workflows.people.test_tracing import table

pytestmark = pytest.mark.usefixtures("quietly")

RATES = {"beta_per_contact": 0.3, "outside": 0.002, "gamma": 1 / 7}


def model_of(name="sir", rates=RATES, initial=0.02, **channels):
    disease = getattr(je.catalogue, name)().with_channels(outside="outside", **channels)
    return je.PeopleModel(disease, parameters=rates, initial={"I": initial}, assays=je.Assay(0.9, 0.95))


def daily(pairs, days):
    return [(day, *pair, 1.0) for day in range(days) for pair in pairs]


def log_of(meetings, people, days):
    return je.Contacts.from_arrays(range(people), days, *np.transpose(meetings))


@pytest.mark.parametrize(
    ("pairs", "tests"),
    [
        ([(0, 1)], [(0, [0], 0), (8, [1], 1)]),
        (list(itertools.combinations(range(4), 2)), [(0, [0], 0)]),
        pytest.param(
            [(0, 1), (1, 2), (1, 3), (3, 4)], [(3, [0], 0), (9, [4], 1), (11, [2], 1)], marks=pytest.mark.slow
        ),
    ],
    ids=["pair", "four housemates", "tree"],
)
def test_mean_field_is_exact_for_a_small_group_that_meets_daily(pairs, tests):
    people, meetings = np.max(pairs) + 1, daily(pairs, 12)
    result = je.trace(model_of(), log_of(meetings, people, 12), tests=table(tests), method="mean-field")
    exact = exact_marginals("SIR", [0.02] * people, meetings, [], RATES, tests)
    np.testing.assert_allclose(result.probabilities, exact, atol=1e-4)
    assert (result.converged, "each taken as a whole" in repr(result)) == (True, True)


@pytest.mark.slow
def test_pairs_alone_come_close_on_a_tree_with_single_meetings_too(monkeypatch):
    monkeypatch.setattr("jaxepi.models.people.clusters.LARGEST", 2)
    meetings = [*daily([(0, 1), (1, 2), (1, 3)], 12), (7, 3, 4, 3.0)]
    tests = [(3, [0], 0), (9, [4], 1), (11, [2], 1)]
    result = je.trace(model_of(), log_of(meetings, 5, 12), tests=table(tests), method="mean-field")
    exact = exact_marginals("SIR", [0.02] * 5, meetings, [], RATES, tests)
    np.testing.assert_allclose(result.probabilities, exact, atol=0.03)


@pytest.mark.slow
@pytest.mark.thorough
def test_gibbs_shares_a_positive_pool_between_twin_households_on_every_seed():
    rates = RATES | {"outside": 1e-4}
    meetings = daily([*itertools.combinations(range(3), 2), *itertools.combinations(range(3, 6), 2)], 8)
    tests = [(day, [0, 3], 1) for day in (3, 5, 7)]
    exact = exact_marginals("SIR", [0.001] * 6, meetings, [], rates, tests)[:, 1]
    for seed in range(10):
        result = je.trace(model_of("sir", rates, 0.001), log_of(meetings, 6, 8), tests=table(tests), seed=seed)
        assert result.converged
        np.testing.assert_allclose(result.infected, exact, atol=0.05)
        assert np.all(np.abs(result.infected - exact) < 5 * result.mc_error + 1e-3)


@pytest.mark.slow
def test_chains_that_stay_apart_do_not_converge():
    """The paper's kernel cannot move the infection, and only the people's probabilities show it."""
    meetings = daily([(0, 1), (2, 3)], 8)
    tests = table([(day, [0, 2], 1) for day in (1, 3, 5, 7)])
    model = model_of("sir", RATES | {"outside": 1e-6, "gamma": 1e-3}, 1e-3).replace(assays=je.Assay(0.99, 0.9999))
    result = je.trace(model, log_of(meetings, 4, 8), tests=tests, kernel="single_site", chains=16, draws=200)
    assert "Monte Carlo error" in result.verdict.problems[0]


SCHOOL_RATES = {
    "outside": 0.02,
    "sigma": 0.7,
    "gamma": 0.3,
    "onset_listed": 0.6,
    "tested_if_ill": 0.3,
    "tested_anyway": 0.02,
}
SCHOOL_TESTS = [(3, [1], 1), (5, [2, 3], 1), (7, [0], 0)]


def school(hazard):
    """From a Wednesday: a class that has weekends, a home, an absence, an isolation, a vaccine and an onset."""
    groups = [*((person, "1", "class") for person in range(4)), (0, "1", "home"), (1, "1", "home")]
    absences = pd.DataFrame({"person": [1, 0], "from": ["2024-05-06", "2024-05-03"], "to": [None, "2024-05-03"]})
    contacts = (
        je.Contacts.from_groups(groups, "2024-05-01", "2024-05-08")
        .with_closures({"class": "Sat,Sun"})
        .with_absences(absences.assign(isolated=["no", "yes"]))
        .with_protection({3: 0.6})
    )
    rates = SCHOOL_RATES | {"beta_per_contact": 1.0, "class_per_contact": hazard, "home_per_contact": 0.4}
    model = model_of("seir", rates, 0.1, group={"class": "class", "home": "home"})
    tests = table(SCHOOL_TESTS).assign(time=lambda rows: contacts.dates[rows["time"]])
    tests["reason"] = np.where(tests["pool"] == 0, "symptoms", "routine")
    records = {"tests": tests, "onsets": pd.DataFrame({"person": [2], "onset": contacts.dates[[4]]})}

    away = {(0, 2), (1, 5), (1, 6), (1, 7)}
    meetings = [(day, 0, 1, 0.4) for day in range(8) if day != 2]
    for day, (a, b) in itertools.product((0, 1, 2, 5, 6, 7), itertools.combinations(range(4), 2)):
        meetings += [(day, a, b, hazard)] * away.isdisjoint({(a, day), (b, day)})

    def asked(day, person):
        return person == 1 if day == 3 else None  # Illness prompted tests on that weekday alone.

    known = {"days": 8, "protection": [0, 0, 0, 0.6], "onsets": {2: 4}, "asked": asked}
    return model, contacts, records, exact_marginals("SEIR", [0.1] * 4, meetings, [], rates, SCHOOL_TESTS, **known)


@pytest.fixture
def small_crowds(monkeypatch):
    monkeypatch.setattr(venues.surroundings, "__defaults__", (4,))
    monkeypatch.setattr("jaxepi.workflows.people.approximate_tracing._MOST_PAIR_DAYS", 0)


@pytest.mark.slow
def test_gibbs_takes_all_that_a_school_holds_with_the_class_as_a_crowd(small_crowds):
    model, contacts, records, exact = school(0.25)
    result = je.trace(model, contacts, draws=4000, **records)
    assert list(result.traced.bound.around.crowds) == ["group class"]
    assert np.all(np.abs(result.infected - exact[:, 1:3].sum(axis=1)) < 5 * result.mc_error + 1e-4)
    assert result.mc_error.max() < 0.01
    infections = result.sources().groupby("person")["probability"].sum().sort_index()
    # The sources come from 800 draws.
    np.testing.assert_allclose(infections, exact[0, 0] - exact[-1, 0], atol=4.5 * 0.5 / np.sqrt(800))
    why = result.today().set_index("person")["why"]
    assert why[2].startswith("fell ill on 2024-05-05; in a positive pool on 2024-05-06")
    assert "most exposed to 1 in home 1" in why[0]


@pytest.mark.slow
def test_mean_field_takes_all_that_a_school_holds():
    model, contacts, records, exact = school(0.25)
    result = je.trace(model, contacts, method="mean-field", **records)
    np.testing.assert_allclose(result.probabilities, exact, atol=0.01)


@pytest.mark.slow
def test_a_crowd_gives_mean_field_what_its_pairs_do():
    groups, days = dict.fromkeys(range(60), "hall"), 10
    contacts = je.Contacts.from_groups(groups, 0, days - 1).with_protection(dict.fromkeys(range(20), 0.5))
    model = model_of("sir", RATES | {"hall_per_contact": 0.004}, group="hall")
    arrays = model.arrays(contacts, tests=table([(6, [30], 1), (8, [30], 1), (8, [31], 1), (5, [2], 0)]))
    in_pairs = replace(arrays, around=venues.surroundings(arrays.joint.disease, contacts, None, np.inf))
    assert (arrays.around.size, in_pairs.around.size) == (2 * 60 * days, (60 + 60 * 59 // 2) * days)
    crowded, paired = (je.kernels.mean_field_smoother(own, own.at(), 40).probabilities for own in (arrays, in_pairs))
    np.testing.assert_allclose(crowded, paired, atol=0.02)


def test_a_move_that_is_all_but_ruled_out_still_has_a_message():
    with jax.enable_x64():
        rare = np.full((2, 1, 1), 1e-200)
        wanted, expected = np.stack([rare, 0 * rare], axis=1), np.stack([1 + rare, rare], axis=1)
        logs = jax.jit(partial(_log_ratios, np.array([0, 0])))(wanted, expected)
    assert np.isfinite(logs).all()
