import json

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.special

import jaxepi as je

pytestmark = pytest.mark.usefixtures("quietly")


def test_poisson_final_size_and_slope_have_their_closed_forms_up_to_the_threshold(float64):
    r0 = np.array([1.0001, 1.01, 1.5, 3.0, 12.0])
    exact = 1 + scipy.special.lambertw(-r0 * np.exp(-r0), tol=1e-12).real / r0
    both = jax.jit(jax.vmap(jax.value_and_grad(je.Degrees.poisson(20.0).final_size)))
    sizes, slopes = both(r0)
    np.testing.assert_allclose(sizes, exact, rtol=1e-6)
    np.testing.assert_allclose(slopes, exact * (1 - exact) / (1 - r0 * (1 - exact)), rtol=1e-4)
    assert not np.any(both(np.array([0.0, 0.3, 0.5, 0.9, 0.9999])))


@pytest.mark.parametrize("r0", [1.251, 4.0])
def test_gradients_through_a_family_and_distancing_match_finite_differences(float64, r0):
    point = np.array([r0, 0.8**0.5, 0.7])
    differences = [(two_type_chance(point + h)[0] - two_type_chance(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(two_type_chance(point)[1], differences, rtol=1e-4)


@jax.jit
@jax.value_and_grad
def two_type_chance(x):
    degrees = je.Degrees.negative_binomial(10.0, x[2], largest=400)
    return degrees.outbreak_chance(x[0] * np.array([0.5, 1.5]), [0.5, 0.5], contact_fraction=x[1])


def test_families_have_their_moments(float64):
    assert float(je.Degrees.negative_binomial(10.0, 0.5).mean_excess) == pytest.approx(30)
    assert float(je.Degrees.power_law(2.0, largest=2).mean) == pytest.approx(1.2)


@pytest.fixture(scope="module")
def configuration_graph():
    random = np.random.default_rng(0)
    stubs = random.permutation(np.repeat(np.arange(40_000), random.negative_binomial(2, 2 / 12, 40_000) + 1))
    return je.read_network(pd.DataFrame(stubs[: len(stubs) // 2 * 2].reshape(-1, 2)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("r0", "distancing"),
    [
        (2.5, {}),
        (je.UndetectedCases(0.7, 0.03, 0.1, 0.93, 0.1), {}),
        (4, {"contact_fraction": 0.8, "gathering_limit": 30}),
    ],
)
def test_theory_matches_cascades_on_a_large_configuration_graph(configuration_graph, r0, distancing):
    figures = je.analyse_network(configuration_graph, r0, cascades=500, **distancing).to_dict()
    assert (
        abs(figures["outbreak_chance"] - figures["simulated_outbreak_chance"])
        < 4 * figures["simulated_outbreak_chance_error"]
    )
    # One finite graph differs from the limit by the order of 1 / sqrt(nodes).
    assert (
        abs(figures["final_size"] - figures["simulated_final_size"])
        < 4 * figures["simulated_final_size_error"] + 0.5 / 200
    )


def test_the_safe_measures_are_the_mildest_that_work(configuration_graph):
    safe = je.analyse_network(configuration_graph, 3).to_dict()

    def size(**distancing):
        return je.analyse_network(configuration_graph, 3, **distancing).to_dict()["final_size"]

    assert size(gathering_limit=safe["gathering_limit"]) == 0 < size(gathering_limit=safe["gathering_limit"] + 1)
    assert (
        size(contact_fraction=safe["contact_fraction"] - 1e-3)
        == 0
        < size(contact_fraction=safe["contact_fraction"] + 1e-3)
    )


def test_draws_of_r0_give_an_interval():
    summary = je.analyse_network(je.Degrees.poisson(20), np.linspace(1.95, 3.05, 221)).summary
    assert summary.loc["final_size"].tolist() == pytest.approx([0.8926, 0.7981, 0.9401], abs=2e-4)


@pytest.mark.parametrize(
    "text",
    [
        "1,2\n2,3\n3,1\n3,4\n",
        "node_1;node_2\r\n1;2\r\n2;3\r\n3;1\r\n3;4\r\n\r\n;\r\n",
        "# comment, with a comma\n% another\n1  2\n2 3\n# midway\n3 1\n3 4\n4 4\n2 1\n",
        "Source\tTarget\tweight\nAnn Lee\tNA\t1\nNA\tCy\t1\nCy\tAnn Lee\t2\nCy\tDi\t1\n",
        "a,b\nb,c\nc,a\nc,d\n",
        "01,1\n1,001\n001,01\n001,4\n",
        "time,person_a,person_b\n9,1,2\n9,2,3\n9,3,1\n8,3,4\n",
        "My contacts\n\nfrom,to\n1,2\n2,3\n3,1\n3,4\n",
    ],
)
def test_edge_lists_as_people_write_them(write, text):
    assert sorted(je.read_network(write(text, encoding="utf-16")).degree_sequence) == [1, 2, 2, 3]


def test_networkx_keeps_names_and_isolated_people():
    graph = nx.MultiGraph([("a", (1, 2)), ("a", (1, 2)), ("a", "a")])
    graph.add_node("alone")
    network = je.read_network(graph)
    assert dict(zip(network.people, network.degree_sequence, strict=True)) == {"a": 1, (1, 2): 1, "alone": 0}


@pytest.mark.parametrize(
    ("text", "r0", "message"),
    [
        ("# nothing\n", 2, "no edges"),
        ("source,target\n", 2, "no edges"),
        ("1,1\n", 2, "no edge between two different"),
        ("1,2\n3\n2,3\n", 0.5, "edge 2 has only one node"),
        ("1,2\n2,3\n3,1\n", 2, "cannot carry an R0 of 2"),
        ("1,2\n2,3\n3,1\n", "nan", "R0 must be"),
    ],
)
def test_bad_networks_are_named(run, write, text, r0, message):
    code, _, error = run("network", write(text), "--r0", r0)
    assert (code, message in error) == (2, True)


def test_the_command_on_a_complete_graph(run, write, tmp_path):
    path = write("\n".join(f"{a} {b}" for a, b in nx.complete_graph(5).edges))
    figures = json.loads(run("network", path, "--r0", 3, "--json", "--cascades", 5, "--out", tmp_path)[1])
    assert [
        figures[key] for key in ("mean_degree", "mean_excess_degree", "gathering_limit", "simulated_final_size")
    ] == [4, 3, 4, 1]
    assert figures["final_size"] == pytest.approx(1)
    assert "100.0% of people" in (tmp_path / "report.html").read_text()
    assert json.loads(run("network", path, "--r0", 0.5, "--json")[1])["gathering_limit"] is None
