"""Python's own containers mean what they mean to their libraries."""

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import jaxepi as je

pytestmark = pytest.mark.usefixtures("quietly")


@pytest.mark.parametrize(
    ("name", "frequency", "last"),
    [("week_start", "W-SAT", "2023-01-07"), ("month_start", "M", "2023-01-31"), ("start", "Q", "2023-03-31")],
)
def test_a_period_is_its_own_days_whatever_its_name(name, frequency, last):
    frame = pd.DataFrame({name: pd.period_range("2023-01-01", periods=3, freq=frequency), "cases": [1, 2, 3]})
    counts = je.read_counts(frame)
    assert (str(counts.dates[0]), counts.values[:, 0].tolist()) == (last, [1, 2, 3])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("kind", "weight"), [(nx.DiGraph, 5), (nx.MultiGraph, 7)])
def test_two_edges_between_a_pair_in_either_order(order, kind, weight):
    graph = kind()
    graph.add_weighted_edges_from([("a", "b", 2), ("b", "a", 5)][::order])
    assert je.Contacts.from_networkx(graph).to_frame()["weight"].tolist() == [weight]


RING = nx.to_numpy_array(nx.cycle_graph(5))
NAMES = list("abcde")


@pytest.mark.parametrize(
    "matrix",
    [
        RING,
        RING.tolist(),
        np.triu(RING),
        scipy.sparse.csr_array(RING),
        scipy.sparse.coo_matrix(RING),
        pd.DataFrame(RING, NAMES, NAMES),
    ],
)
def test_an_adjacency_matrix_is_no_list_of_edges(matrix):
    assert je.read_network(matrix).degree_sequence.tolist() == [2] * 5


@pytest.mark.parametrize(("above", "beside", "below"), [("", "", ""), ("Who meets whom\n\n", ",", "Total,2,2,2,2,2\n")])
def test_an_adjacency_matrix_in_a_file(write, above, beside, below):
    square = pd.DataFrame(RING.astype(int), NAMES, NAMES).to_csv(lineterminator="\n").replace("\n", f"{beside}\n")
    network = je.read_network(write(above + square + below))
    assert (list(network.people), len(network.edges)) == (NAMES, 5)


DATES = pd.date_range("2023-05-01", periods=3).date
MEETINGS = pd.DataFrame({"time": DATES, "person_a": ["01", "02", "03"], "person_b": ["02", "03", "01"]})
LOG = je.read_contacts(MEETINGS)
COUNTS = pd.DataFrame({"date": DATES, "cases": pd.array([1, None, 30], "Int64")})
SIZES = pd.DataFrame({"group": ["a", "b"], "population": [10, 20]})
MIXING = pd.DataFrame({"group": ["b", "a"], "a": [0.1, 1], "b": [2, 0.3]})
HUB = pd.DataFrame(
    {
        "reference_date": DATES,
        "horizon": 0,
        "location": "01",
        "output_type": "quantile",
        "output_type_id": "0.5",
        "value": 3,
    }
)


def model(population=SIZES, mixing=None):
    return je.Model(je.catalogue.sir(), population=population, parameters={"beta": 1, "gamma": 1}, mixing=mixing)


READERS = {
    "counts": (COUNTS, lambda source: je.read_counts(source).to_frame()),
    "totals": (COUNTS, lambda source: je.read_totals(source).to_frame()),
    "populations": (SIZES, je.read_populations),
    "mixing": (MIXING, je.read_mixing),
    "model's population": (SIZES, lambda source: model(source).population),
    "model's mixing": (MIXING, lambda source: model(mixing=source).mixing),
    "contacts": (MEETINGS, lambda source: je.read_contacts(source).to_frame()),
    "groups": (pd.DataFrame({"person": ["01", "03"], "group": 7}), lambda source: LOG.with_groups(source).groups["7"]),
    "line list": (
        pd.DataFrame({"person": ["a", "b"], "infected_by": [None, "a"]}),
        lambda s: je.read_line_list(s).to_frame(),
    ),
    "tests": (
        pd.DataFrame({"time": DATES, "person": "01", "result": [True, False, True]}),
        lambda s: je.read_tests(s, LOG).to_frame(),
    ),
    "symptoms": (
        pd.DataFrame({"time": DATES, "person": "02", "fever": [1, 0, None]}),
        lambda s: je.read_symptoms(s, LOG).values.ravel(),
    ),
    "network": (MEETINGS[["person_a", "person_b"]], lambda source: je.read_network(source).edges),
    "hub": (HUB, je.read_hub),
}


@pytest.mark.parametrize(("frame", "read"), READERS.values(), ids=READERS)
def test_polars_arrow_and_parquet_read_as_csv_does(frame, read, tmp_path):
    frame.to_csv(tmp_path / "table.csv", index=False)
    frame.to_parquet(tmp_path / "table.parquet")
    polars = pl.read_parquet(tmp_path / "table.parquet")
    for source in (frame, polars, polars.lazy(), pa.Table.from_pandas(frame), tmp_path / "table.parquet"):
        pd.testing.assert_frame_equal(pd.DataFrame(read(source)), pd.DataFrame(read(tmp_path / "table.csv")))
