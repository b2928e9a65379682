"""The mechanism of findings, and the rules that need no fit."""

import json
import pickle
import re
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxepi as je
from jaxepi.checks.counts import findings_on_counts
from jaxepi.checks.predictions import streams_disagree
from jaxepi.core.findings import LEVELS
from tests.conftest import ROOT


def series(values, step=1, **reading):
    dates = pd.date_range("2024-03-02", periods=len(values), freq=f"{step}D")
    with warnings.catch_warnings(action="ignore"):
        return je.read_counts(pd.Series(values, dates, name="cases"), **reading)


def codes_on(data, name="seir", **options):
    with warnings.catch_warnings(action="ignore"):
        model = je.read_model(name, population=5e6, data=data, **options)
    return [finding.code for finding in findings_on_counts(model, data)]


def test_a_finding_is_its_text_and_keeps_its_fields():
    finding = pickle.loads(pickle.dumps(je.Finding("spike", "It jumps.", "Leave it out.", "cases")))
    assert (finding, finding.level, finding.concerns) == ("It jumps. Leave it out.", "doubt", "cases")


def test_the_manual_has_every_code_at_its_level():
    rows = re.findall(r"(?m)^\| `([a-z0-9-]+)` \| (\w+) \|", (ROOT / "docs/findings.md").read_text(encoding="utf-8"))
    assert dict(rows) == LEVELS


ISLANDS = nx.disjoint_union_all([nx.complete_graph(5)] * 30)


def test_an_outbreak_cannot_pass_the_largest_component(tmp_path):
    with pytest.warns(je.JaxepiWarning, match="at most 3.3%") as caught:
        result = je.analyse_network(ISLANDS, 2)
    result.report(tmp_path / "report.html")
    assert caught[0].message.finding.code == result.findings.codes[0] == "exceeds-component"
    assert "final_size" not in repr(result)
    assert "One case starts an outbreak" not in (tmp_path / "report.html").read_text()


def test_a_gathering_limit_can_cut_a_graph_apart(quietly):
    graph = nx.disjoint_union_all([nx.complete_graph(12)] * 20)
    graph.add_edges_from(("hub", 12 * part) for part in range(20))
    assert "exceeds-component" not in je.analyse_network(graph, 3).findings.codes
    assert "exceeds-component" in je.analyse_network(graph, 3, gathering_limit=15).findings.codes
    assert "theory-against-simulation" in je.analyse_network(graph, 3, cascades=200).findings.codes


def test_a_random_graph_has_no_finding_against_it():
    result = je.analyse_network(nx.gnp_random_graph(600, 0.008, seed=0), 2.5, cascades=200)
    assert result.findings.at("contradiction", "doubt") == ()


def test_silence_lasts_for_its_block_and_gives_the_answer_back():
    with warnings.catch_warnings(action="error"), je.silence("exceeds-component"):
        result = je.analyse_network(ISLANDS, 2)
        assert "final_size" in repr(result)
    assert "exceeds-component" in result.findings.codes
    with pytest.raises(je.InputError, match="Did you mean 'poor-fit'"):
        je.silence("poorfit")


def test_a_command_writes_its_findings_and_can_silence_them(run, tmp_path):
    nx.to_pandas_edgelist(ISLANDS).to_csv(tmp_path / "edges.csv", index=False)
    command = "network", tmp_path / "edges.csv", "--r0", 2, "--json", "--out", tmp_path / "out"
    _, out, error = run(*command)
    assert (json.loads(out)["findings"], "[exceeds-component]" in error) == (["exceeds-component"], True)
    assert pd.read_csv(tmp_path / "out/findings.csv").loc[0, "level"] == "contradiction"
    _, out, error = run(*command, "--silence", "exceeds-component")
    assert (json.loads(out)["findings"], "Warning" in error) == ([], False)


@pytest.mark.parametrize(
    ("name", "positives", "falls"),
    [("seir", [520, 430, 330, 260], True), ("sir", [40, 200, 310, 90], True), ("seir", [100, 92, 108, 95], False)],
)
def test_a_survey_that_falls_where_it_can_only_rise(name, positives, falls):
    data = {"cases": series([50] * 28), "seropositive": series(positives, 7), "serotested": series([1000] * 4, 7)}
    assert codes_on(data, name) == ["total-falls"] * falls
    assert codes_on(data, "seirds") == []


@pytest.mark.parametrize(("step", "rows", "mean"), [(1, 60, 20), (7, 30, 150)])
def test_imports_that_the_count_includes(step, rows, mean):
    random, weekday = np.random.default_rng(0), np.where(np.arange(rows) * step % 7 > 4, 0.3, 1)
    local = random.poisson(1.5 * mean * weekday)
    imported = random.poisson(mean * weekday * random.gamma(3, 1 / 3, rows))
    total, arrived = series(local + imported, step), series(imported, step)
    assert "imports-in-total" in codes_on({"cases": total}, imported=arrived)
    assert "imports-in-total" not in codes_on({"cases": series(5 * local + 3 * mean, step)}, imported=arrived)
    np.testing.assert_array_equal(total.without(arrived).values[:, 0], local)
    with pytest.raises(je.InputError, match="no part of the other"):
        arrived.without(total)


@pytest.mark.parametrize(
    ("counts", "late"),
    [
        ([0, 0, 11, 20, 27, 50, 68, 61], False),
        ([1, 2, 9, 21, 30, 55, 72, 66], False),
        ([100, 110, 120, 135, 150, 160, 175, 90], True),
        ([10, 20, 40, 80, 160, 320, 640, 500], True),
    ],
)
def test_an_outbreak_that_levels_off_is_not_taken_for_late_reports(counts, late):
    assert ("late-reports" in codes_on({"cases": series(counts, 7)})) == late


def totals(recorded):
    """A wave that peaks on day 50. Cases last 10 days, and a share of the recoveries is recorded."""
    confirmed = np.cumsum(np.round(2000 * np.exp(-(((np.arange(80) - 50) / 18) ** 2))) + 1)
    removed = np.zeros(80)
    for day in range(79):
        removed[day + 1] = removed[day] + (confirmed[day] - removed[day]) / 10
    return pd.Series(confirmed), pd.Series(np.round(removed * recorded))


@pytest.mark.slow
@pytest.mark.parametrize("recorded", [0.1, 0.3, 1])
def test_tracking_with_too_few_recoveries_gives_no_r(recorded, quietly):
    result = je.track(*totals(recorded))
    assert ("r-against-trend" in result.findings.codes) == (recorded < 1)
    assert ("--recovery-days" in repr(result), "R was" in repr(result)) == (recorded < 1, recorded == 1)


@pytest.mark.slow
def test_r_that_misses_a_route_is_caught_by_the_models_own_growth():
    """Neither compartment raises this hazard alone."""
    disease = je.Disease(
        je.Infection("S", {"A": 0.5, "B": "rest"}, rate="force", channel="outside"),
        *(je.Transition(name, "R", 0.1) for name in "AB"),
    )
    model = je.Model(
        disease, population=1e7, parameters={"force": je.Formula("sqrt(A * B) / N")}, initial={"A": 5, "B": 5}
    )
    with pytest.warns(je.JaxepiWarning, match="R is below 1 while the model's own infected grow"):
        je.simulate(model, 30).reproduction_number()
    spillover = {"force": je.Formula("0.05 * (A + B) / N + spill"), "spill": je.Seasonal(1e-5, 0.9, 180)}
    assert je.simulate(model.replace(parameters=spillover), 120).findings.at("contradiction", "doubt") == ()


@pytest.mark.slow
def test_r0_that_leaves_out_a_class_at_higher_risk_is_doubted():
    flows = (je.Infection(name, "I", by="I", rate=rate) for name, rate in {"S": 0.2, "High": 1.0}.items())
    model = je.Model(
        je.Disease(*flows, je.Transition("I", "R", 0.2)), population=1e5, parameters={}, initial={"I": 1, "High": 2e4}
    )
    assert je.simulate(model, 3).findings[0].startswith("R is 1.80 on the first day, and R0 only 1.00.")


@pytest.mark.parametrize(("drift", "disagree"), [(1, False), (12, True)])
def test_streams_that_ask_for_different_epidemics(drift, disagree):
    random, dates = np.random.default_rng(0), np.arange(60)
    means = {"cases": 200 * np.exp(0.02 * dates), "deaths": 8 * np.exp(0.02 * dates)}

    def noisy(mean, *shape):
        return random.poisson(mean * random.gamma(10, 0.1, (*shape, 60)))

    trends = {"cases": 1, "deaths": drift ** np.linspace(-0.5, 0.5, 60)}
    observed = xr.Dataset({name: ("date", noisy(mean * trends[name])) for name, mean in means.items()}, {"date": dates})
    replicated = xr.Dataset({name: (("chain", "draw", "date"), noisy(mean, 2, 200)) for name, mean in means.items()})
    assert [finding.concerns for finding in streams_disagree(observed, replicated)] == ["cases, deaths"] * disagree
