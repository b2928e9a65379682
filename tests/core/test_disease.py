import pytest

import jaxepi as je
from jaxepi import Disease, Infection, Transition


def test_roles_and_order_follow_from_the_flows():
    disease = je.catalogue.seirds()
    assert disease.compartments == ("S", "E", "I", "R", "D")
    assert (disease.infected, disease.infectious, disease.dead) == (("E", "I"), ("I",), ("D",))
    assert disease.parameters == ("beta", "sigma", "gamma", "mu", "omega")


def test_branches_become_edges_and_their_probabilities_parameters():
    disease = Disease(
        Infection("S", {"I": "p", "A": "rest"}, by={"I": 1, "A": "relative"}, rate="beta"),
        Transition("I", "R", "gamma"),
        Transition("A", "R", 0.2),
    )
    assert disease.edge_names == ("S -> I", "S -> A", "I -> R", "A -> R")
    assert disease.parameters == ("beta", "gamma", "relative", "p")


def test_equal_diseases_share_compiled_programs():
    assert len({je.catalogue.seir(), je.catalogue.seir(), je.catalogue.sir()}) == 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Disease(Infection("S", "I", by="J", rate="beta")), "no compartment 'J'.*Choose from: S, I"),
        (lambda: Disease(*je.catalogue.sir().flows, dead="D"), "no compartment 'D'"),
        (lambda: Disease(Transition("I", "R", "gamma")), "at least one Infection"),
        (lambda: Transition("I", "I", "gamma"), "own source"),
        (lambda: Transition("I", "R", -1), "0 or more"),
        (lambda: Transition("I", {"R": 0.5, "D": 0.2}, "gamma"), "add up to 1"),
        (lambda: Transition("I", {"R": 0.9, "D": 0.2}, "gamma"), "more than 1"),
        (lambda: Infection("S", "I", rate="beta"), "'by'"),
        (lambda: je.RandomWalk(0.2, every=0), "whole number of days"),
        (lambda: je.Incidence("S", "I", noise="poisson", overdispersion=0.1), "no overdispersion"),
    ],
)
def test_bad_structure_is_refused_at_once(build, message):
    with pytest.raises(je.InputError, match=message):
        build()
