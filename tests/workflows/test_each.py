"""Many separate series in one call."""

import os
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("quietly")


@pytest.fixture
def towns(tmp_path):
    """The example's counts in two towns, halved in the second, and in a third that has no population."""
    cases = je.read_counts(ROOT / "examples/cases.csv").to_frame()
    parts = {"Ash": cases, "Birch": cases.assign(count=cases["count"] // 2)[3:], "Cedar": cases}
    pd.concat(own.assign(town=name) for name, own in parts.items()).to_csv(tmp_path / "cases.csv", index=False)
    (tmp_path / "sizes.csv").write_text("town,population\nAsh,1000000\nBirch,500000\n")
    return tmp_path


def test_counts_with_no_groups_are_refused():
    with pytest.raises(je.InputError, match="needs counts by group"):
        je.fit_each("seir", ROOT / "examples/cases.csv", 1e6)


@pytest.mark.slow
def test_the_command_keeps_the_rest_when_one_fails_and_each_is_as_if_alone(run, towns):
    given = towns / "cases.csv", "--model", "seir", "--population", towns / "sizes.csv", "--group-column", "town"
    code, printed, _ = run("fit", *given, "--each", "--out", towns / "out")
    assert (code, "2 of 3 series converged" in printed, "no fit of Cedar" in printed) == (3, True, True)
    series, summary, forecast = (
        pd.read_csv(towns / "out" / f"{name}.csv") for name in ("series", "summary", "forecast")
    )
    assert (series["warning"][0], set(forecast["group"])) == ("It has no population.", {"Ash", "Birch"})
    counts = je.read_counts(ROOT / "examples/cases.csv")
    alone = je.fit(je.read_model("seir", population=1e6, data=counts), counts, draws="auto", warmup=150)
    np.testing.assert_allclose(summary.query("group == 'Ash'")["mean"], alone.summary["mean"], rtol=1e-9)


@pytest.mark.slow
def test_a_series_that_fails_inside_a_batch_loses_no_other():
    model, counts = je.boarding_school()
    table = pd.concat(counts.to_frame().assign(school=name) for name in "abc")

    def with_first_infected(own, population):
        return model.replace(population=763, initial={"I": float(population)})

    # With no one infected at the start, the counts are impossible. That shows only in the search for the mode.
    fits = je.fit_each(with_first_infected, je.read_counts(table, group_column="school"), {"a": 1, "b": 0, "c": 2})
    assert (list(fits.fits), list(fits.failures)) == (["a", "c"], ["b"])
    assert "impossible under every starting value" in fits.failures["b"]
    assert fits["a"].summary.loc["beta", "mean"] > fits["c"].summary.loc["beta", "mean"]


WORKER = """
import sys, jax
folder, number, address = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
import jaxepi as je
fits = je.fit_each("seir", je.read_counts(f"{folder}/cases.csv", group_column="town"), 1e6)
fits["Birch"].forecast(7)
fits["Birch"].to_frame().to_pickle(f"{folder}/{number}.pickle")
"""


@pytest.mark.slow
@pytest.mark.thorough
def test_two_processes_give_the_same_draws_as_one(towns):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    workers = [subprocess.Popen([sys.executable, "-c", WORKER, towns, str(n), address], env=direct) for n in (0, 1)]
    try:
        assert [worker.wait(400) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    alone = je.fit_each("seir", je.read_counts(towns / "cases.csv", group_column="town"), 1e6)
    for number in (0, 1):
        pd.testing.assert_frame_equal(pd.read_pickle(towns / f"{number}.pickle"), alone["Birch"].to_frame())
