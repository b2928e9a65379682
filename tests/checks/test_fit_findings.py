"""Findings on whole fits."""

import html

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.results.convergence import judge

pytestmark = pytest.mark.usefixtures("quietly")


def fitted(counts, beta, reporting=1.0, population=1e7):
    stream = je.Incidence("S", "I", reporting=reporting)
    parameters = {"beta": beta, "gamma": 0.2}
    model = je.Model(je.catalogue.sir(), population=population, parameters=parameters, observe={"cases": stream})
    return je.fit(model, pd.Series(np.round(counts)), draws=400)


@pytest.mark.slow
def test_a_sound_fit_has_no_doubt(demo_fit):
    assert demo_fit.findings.at("contradiction", "doubt") == ()
    assert demo_fit.verdict.ess_tail == demo_fit.summary["ess_tail"].min() > 400


def test_thin_tails_fail_the_verdict():
    summary = pd.DataFrame({"ess_bulk": [900, 800], "r_hat": [1.0, 1.0], "ess_tail": [700, 120]}, ["a", "b"])
    assert "the draws of b are worth only 120" in str(judge(summary, {}))


@pytest.mark.slow
def test_a_contradicted_r_is_withheld_everywhere(tmp_path):
    days = np.arange(60)
    fit = fitted(20 * np.exp(np.minimum(0.12 * days, 0.12 * 42 - 0.07 * (days - 42))), dist.LogNormal(-1.2, 0.5))
    forecast = fit.forecast(7)
    forecast.report(tmp_path / "report.html")
    page, finding = html.unescape((tmp_path / "report.html").read_text()), fit.findings[0]
    assert (finding.code, forecast.findings[: len(fit.misfits)]) == ("r-against-trend", tuple(fit.misfits))
    assert all(finding in text and "is growing" not in text for text in (page, fit.briefing, repr(fit)))
    with je.silence("r-against-trend"):
        assert fit.briefing.startswith("On day 59 the epidemic is growing")


@pytest.mark.thorough
@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "conflict"),
    [(dist.LogNormal(-2.2, 0.15), True), (dist.Uniform(0.0, 0.22), True), (dist.Uniform(0.0, 1e3), False)],
)
def test_a_posterior_far_in_its_priors_tail(prior, conflict):
    fit = fitted(np.random.default_rng(0).poisson(50 * np.exp(0.1 * np.arange(40))), prior)
    assert any((x.code, x.concerns) == ("prior-conflict", "beta") for x in fit.findings) == conflict


@pytest.mark.thorough
@pytest.mark.slow
def test_a_turn_that_rests_on_an_assumed_reported_fraction():
    truth = je.Model(je.catalogue.sir(), population=1e5, parameters={"beta": 0.4, "gamma": 0.2}, initial={"I": 100})
    infections = je.simulate(truth, 70).flows.values[:, 0]
    for reporting, doubted in ((0.1, True), (1.0, False)):
        counts = np.random.default_rng(0).poisson(reporting * infections)
        fit = fitted(counts, dist.LogNormal(-1.0, 0.3), reporting, 1e5)
        assert ("assumed-immunity" in fit.findings.codes) == doubted


@pytest.mark.slow
def test_under_a_scale_the_headline_and_the_comparison_are_the_scenarios(demo_fit, run, tmp_path):
    demo_fit.save(tmp_path / "fit.nc")
    changes = "--scale", "beta=0.3@1978-01-24", "--compare", "more=beta=0.5@1978-01-24"
    _, out, _ = run("forecast", tmp_path / "fit.nc", "--horizon", 7, *changes, "--out", tmp_path / "out")
    scaled = demo_fit.forecast(7, scenario=je.Scale("beta", 0.3, "1978-01-24")).counts["in_bed"][:, -1].median()
    assert out.startswith("In this scenario beta is multiplied by 0.3 from 1978-01-24.")
    assert f"on 1978-02-11 is {scaled:.0f} " in out.partition("With no change")[0]
    apart = demo_fit.compare({name: je.Scale("beta", x, "1978-01-24") for name, x in {"a": 0.3, "b": 0.15}.items()}, 7)
    ours = pd.read_csv(tmp_path / "out/scenarios.csv").query("figure == 'infections'")["median"]
    np.testing.assert_allclose(ours, apart.summary["median"].xs("infections", level="figure")[["a", "b"]], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.slow
def test_psense_takes_streams_with_different_gaps():
    from jaxepi.results.arviz_bridge import arviz

    observe = {"cases": je.Incidence("S", "I"), "ill": je.Prevalence("I")}
    parts = {"parameters": {"beta": dist.LogNormal(-1.0, 0.2), "gamma": 0.2}, "initial": {"I": 50}, "observe": observe}
    model = je.Model(je.catalogue.sir(), population={"a": 1e5, "b": 1e5}, **parts)
    counts = je.simulate(model, 14).to_counts()
    counts["ill"].values[5, 0] = np.nan
    idata = je.fit(model, counts, draws=200).idata
    if arviz().__version__.startswith("0."):
        sensitivity = arviz().psens(idata, component="likelihood", var_names="beta")
    else:
        sensitivity = arviz().psense(idata, group="likelihood", var_names="beta")["beta"]
    assert float(sensitivity) > 0.05
