import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.inference.people.neighbour_chaos import Neighbours
from jaxepi.models.people.diffusion import diffuse_day


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64():
        yield


DAYS, INFECTED = 7, np.array([0, 1, 1, 0])
MODEL = je.PeopleModel(
    je.catalogue.seir().with_channels(outside="outside"),
    parameters={"beta_per_contact": 0.05, "outside": 0.01, "sigma": 0.2, "gamma": 0.1},
    initial={"I": 0.1},
    assays=je.Assay(0.9, 0.8, detects=("E", "I")),
)
MEETINGS = pd.DataFrame([(0, 1, 0.9), (0, 2, 0.6), (0, 3, 0.3), (1, 2, 0.2)], columns=["a", "b", "weight"])
CONTACTS = je.Contacts.from_arrays(
    list("abcde"), DAYS, np.repeat(np.arange(DAYS), 4), *(np.tile(MEETINGS[name], DAYS) for name in MEETINGS)
)


def results(last):
    """Person b's result on the last day, after others that give the contacts' risks a spread."""
    return pd.DataFrame({"time": [2, 3, 6, 6], "person": ["b", "c", "c", "b"], "result": [1, 1, 0, last]})


def test_the_strongest_contacts_come_first_and_repeated_meetings_add_up():
    first, second, weight = np.array([[0, 0, 2, 0], [1, 2, 0, 3], [3, 2, 2, 1]])
    neighbours = Neighbours.strongest(first, second, weight, np.zeros(4), 2)
    assert neighbours.who[0].tolist() == [2, 1]
    assert neighbours.weights[[0, 3]].tolist() == [[4, 3], [1, 0]]


@pytest.mark.parametrize("diffusing", [True, False])
def test_the_updated_moments_are_those_of_the_whole_graph_model_over_every_pair_of_past_risks(diffusing):
    arrays = MODEL.arrays(CONTACTS, tests=results(1), diffusion=dict.fromkeys("SEI", 0.2))
    parameters, disease = arrays.at(), arrays.joint.disease
    assert arrays.euler_steps(parameters) == 1
    beliefs = jax.device_get(
        je.kernels.diffusion_filter(arrays, parameters, 1)
        if diffusing
        else je.kernels.mean_field_filter(arrays, parameters)
    )
    whole_graph = jax.jit(lambda state: diffuse_day(disease, parameters, arrays.around, DAYS - 1, state, 1))

    def risk_of_a(state):
        if diffusing:
            return INFECTED @ whole_graph(state)[:, 0]
        caught = -np.expm1(-0.01 - 0.05 * state[2, 1:4] @ np.float32([0.9, 0.6, 0.3]))
        return state[0, 0] * caught + state[1, 0] + state[2, 0] * np.exp(-0.1)

    risks, weights, past = [], [], INFECTED @ beliefs.predicted
    for chances in itertools.product(past[:, 1], past[:, 2]):
        state, weight = beliefs.probabilities[-1].copy(), 1.0
        for person, chance, (if_clear, if_infected) in zip((1, 2), chances, ((0.2, 0.9), (0.8, 0.1)), strict=True):
            now = INFECTED @ state[:, person]
            state[:, person] *= np.where(INFECTED, chance * if_infected / now, (1 - chance) * if_clear / (1 - now))
            weight *= state[:, person].sum()
            state[:, person] /= state[:, person].sum()
        risks, weights = [*risks, risk_of_a(state)], [*weights, weight]
    mean = np.average(risks, weights=weights)
    moments = je.kernels.risk_moments(arrays, parameters, beliefs, DAYS - 1, 2, diffusing=diffusing)
    # What is left is the polynomial's truncation.
    assert moments.mean[0] == pytest.approx(mean, rel=1e-3)
    assert moments.variance[0] == pytest.approx(np.average((risks - mean) ** 2, weights=weights), rel=0.02)
    assert moments.predicted[0] == pytest.approx(INFECTED @ beliefs.tomorrow[:, 0], rel=0.01)
    assert moments.variance[4] == pytest.approx(0, abs=1e-20), "e meets no one"
    assert abs(np.mean(risks) - mean) > 3e-3 * mean, "the update must matter"


@pytest.mark.slow
def test_allocate_gives_the_updated_expansions_spread():
    spreads = []
    for last in (0, 1):
        listed = je.trace(MODEL, CONTACTS, tests=results(last), method="diffusion").allocate(5, rule="paper")
        arrays = MODEL.arrays(CONTACTS, tests=results(last))
        beliefs = je.kernels.diffusion_filter(arrays, arrays.at(), arrays.euler_steps(arrays.at()))
        variance = je.kernels.risk_moments(arrays, arrays.at(), beliefs, DAYS - 1, diffusing=True).variance
        spreads.append(listed.set_index("person")["uncertainty"]["a"])
        assert spreads[-1] == pytest.approx(np.sqrt(variance[0]), rel=1e-6)
    assert spreads[0] != pytest.approx(spreads[1], rel=0.05)
