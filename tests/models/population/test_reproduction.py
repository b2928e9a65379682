import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.models.population.seeding import Seeding

pytestmark = pytest.mark.usefixtures("float64")

RATES = {"beta": 0.6, "sigma": 0.25, "gamma": 0.2, "mu": 0.05, "omega": 0.01, "p": 0.7}
r0 = jax.jit(je.kernels.basic_reproduction_number)


def epidemic(disease, sizes=(1e6,), mixing=None, **rates):
    initial = np.zeros((len(disease.compartments), len(sizes)))
    initial[0], initial[1] = np.array(sizes) - 1e-3, 1e-3
    return je.kernels.Epidemic(disease, initial, RATES | rates, 60, mixing)


@pytest.mark.parametrize(("name", "expected"), [("sir", 3), ("sis", 3), ("seir", 3), ("seird", 2.4), ("seirds", 2.4)])
def test_catalogue_r0_has_its_closed_form(name, expected):
    assert r0(epidemic(getattr(je.catalogue, name)())) == pytest.approx(expected)


def test_branches_and_several_infectious_stages():
    disease = je.Disease(
        je.Infection("S", "E", by={"E": 0.1, "I": 1, "A": 0.5}, rate="beta"),
        je.Transition("E", {"I": "p", "A": "rest"}, "sigma"),
        je.Transition("I", "R", "gamma"),
        je.Transition("A", "R", 0.4),
    )
    assert r0(epidemic(disease)) == pytest.approx(0.6 * (0.1 / 0.25 + 0.7 / 0.2 + 0.3 * 0.5 / 0.4))


def test_groups_at_r0_of_one_neither_grow_nor_decline():
    options = {"sizes": (1e6, 4e6), "mixing": np.array([[1.0, 0.4], [0.1, 0.3]]), "gamma": np.array([0.5, 0.3])}
    critical = 0.6 / r0(epidemic(je.catalogue.sir(), **options))
    infected = je.kernels.solve_on_grid(epidemic(je.catalogue.sir(), beta=critical, **options)).states[:, 1]
    np.testing.assert_allclose(infected[-1], infected[-10], rtol=1e-4)


def test_r_t_crosses_one_when_prevalence_peaks():
    outbreak = epidemic(je.catalogue.sir(), sizes=(1e3,))
    states = je.kernels.solve_on_grid(outbreak).states
    course = je.kernels.effective_reproduction_number(outbreak, states)
    np.testing.assert_allclose(course, 3 * states[:-1, 0, 0] / 1e3)
    assert abs(np.argmax(course < 1) - np.argmax(states[:, 1, 0])) <= 1


def test_the_stage_distribution_is_where_growth_settles():
    outbreak = epidemic(je.catalogue.seir())
    stages = je.kernels.solve_on_grid(outbreak).states[30, 1:3]
    np.testing.assert_allclose(Seeding().stage_distribution(outbreak), stages / stages.sum(), rtol=1e-4)


def test_no_recovery_gives_infinity_not_nan():
    assert r0(epidemic(je.catalogue.sir(), gamma=0.0)) == np.inf
