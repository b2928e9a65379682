"""Fits from draws that were made elsewhere, and the score of counts that a fit did not see."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxepi as je
from jaxepi.binding.population.held_out import _aligned
from jaxepi.inference.posterior.stein import worst_departure
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("quietly")
MODEL, COUNTS = je.boarding_school()
UNKNOWNS = ("beta", "gamma", "in_bed_overdispersion")


def rows(counts, chosen):
    return replace(counts, last_days=counts.last_days[chosen], values=counts.values[chosen], spans=counts.spans[chosen])


def draws_of(fit):
    return {name: fit.posterior[name].values for name in UNKNOWNS}


def negative_binomial(count, mean, overdispersion):
    return scipy.stats.nbinom(1 / overdispersion, 1 / (1 + overdispersion * mean)).logpmf(count)


@pytest.mark.slow
@pytest.mark.thorough
def test_numpyros_own_run_makes_a_whole_fit(demo_fit, tmp_path):
    kernel = NUTS(MODEL.numpyro_model(COUNTS), init_strategy=init_to_median, target_accept_prob=0.9)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=1000, num_chains=2, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(0))
    fit = je.from_draws(MODEL, COUNTS, mcmc)
    assert "no draw diverged" in str(fit.verdict)
    errors = np.hypot(*(own.summary["sd"] / np.sqrt(own.summary["ess_bulk"]) for own in (fit, demo_fit)))
    assert np.all(np.abs(fit.summary["mean"] - demo_fit.summary["mean"]) < 4 * errors)
    fit.report(tmp_path / "report.html")
    assert "made elsewhere" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_fits_own_draws_give_that_fit_and_no_other(demo_fit):
    again = je.from_draws(MODEL, COUNTS, draws_of(demo_fit))
    assert again.converged
    assert "not known whether any draw diverged" in str(again.verdict)
    np.testing.assert_allclose(again.summary, demo_fit.summary, rtol=1e-3)
    np.testing.assert_array_equal(again.forecast(7).counts["in_bed"], demo_fit.forecast(7).counts["in_bed"])
    assert je.from_draws(MODEL, COUNTS, demo_fit.idata).verdict.divergences_known
    diverging = np.eye(4, 1000, dtype=bool)
    assert (
        je.from_draws(MODEL, COUNTS, draws_of(demo_fit), sample_stats={"diverging": diverging}).verdict.divergences == 4
    )
    other = replace(COUNTS, values=np.round(0.8 * COUNTS.values))
    assert "not those of this model's posterior" in str(je.from_draws(MODEL, other, draws_of(demo_fit)).verdict)
    assert je.from_draws(MODEL, other, draws_of(demo_fit), check=False).converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda draws: {name: values.ravel() for name, values in draws.items()}, "group_by_chain=True"),
        (lambda draws: {"beta": draws["beta"]}, "lack gamma, in_bed_overdispersion"),
        (lambda draws: draws | {"gamma": np.log(draws["gamma"])}, "gamma are missing or outside"),
        (lambda draws: {name: values.T for name, values in draws.items()}, "chains come first"),
        (lambda draws: draws | {"beta": [[1.0, 1.1], [1.2]]}, "chains of one length"),
        (lambda draws: np.stack(list(draws.values())), "must be a dict by name"),
    ],
)
def test_bad_draws_are_named(demo_fit, change, message):
    with pytest.raises(je.InputError, match=message):
        je.from_draws(MODEL, COUNTS, change(draws_of(demo_fit)))


@pytest.mark.parametrize(
    ("change", "wrong"),
    [
        (lambda draws: draws, False),
        (lambda draws: draws + np.array([0, 0.5, 0]), True),
        (lambda draws: draws * 0.6, True),
        # The best approximation with no correlation has the right means, and passes the test of each variance.
        (lambda draws: np.random.default_rng(1).normal(size=draws.shape) * [0.6, 0.6, 1], True),
    ],
)
def test_steins_identities_tell_a_shift_a_scale_and_a_lost_correlation(change, wrong):
    covariance = np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
    draws = change(np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 2000))
    assert (worst_departure(draws, -draws @ np.linalg.inv(covariance), 2000) is not None) == wrong


def test_held_out_counts_have_scipys_probability_under_the_forecast(demo_fit):
    later = je.Counts(
        COUNTS.last_days[-1] + np.array([1, 2, 3]), np.array([[6.0], [np.nan], [2]]), np.ones((3, 1), int)
    )
    score = demo_fit.log_predictive(later)
    means = demo_fit.forecast(3).expected["in_bed"].values[:, [0, 2]]
    cells = negative_binomial(
        np.array([6, 2]), means, demo_fit.posterior["in_bed_overdispersion"].values.reshape(-1, 1)
    )
    log_mean = scipy.special.logsumexp(np.column_stack([cells, cells.sum(axis=1)]), axis=0) - np.log(len(cells))
    np.testing.assert_allclose([*score.to_frame()["log_predictive"], float(score)], log_mean, rtol=1e-4)
    assert score.findings.codes == []
    with pytest.raises(je.InputError, match="has seen all of these"):
        demo_fit.log_predictive(COUNTS)
    with pytest.raises(je.InputError, match="the fit starts later"):
        demo_fit.log_predictive(replace(later, last_days=later.last_days - 30))
    assert demo_fit.log_predictive(replace(later, values=300 * later.values.clip(0, 2))).findings.codes == ["few-draws"]


def test_new_counts_cover_the_fitted_period_or_are_refused():
    cases = pd.read_csv(ROOT / "examples/cases.csv", index_col="date", parse_dates=True)["cases"]
    weekly = cases.resample("W-MON").sum()
    model = je.read_model("seir", population=1e6, data=weekly[:6], overrides={"beta": 0.3})
    fit = SimpleNamespace(model=model, data={"cases": je.read_counts(weekly[:6])})
    assert _aligned(fit, weekly[6:7])["cases"].spans.tolist() == [[7]]
    for other in (weekly.iloc[[6, 8]], cases[42:49], cases[44:45]):
        with pytest.raises(je.InputError, match="the fitted ones cover 7"):
            _aligned(fit, other)


@pytest.mark.slow
def test_a_gap_and_a_surveys_new_size_are_scored_and_fitted_counts_are_not():
    observe = {"ill": je.Prevalence("I", noise="poisson"), "immune": je.Survey("R", tested="tested")}
    model = MODEL.replace(observe=observe, parameters={"gamma": 0.5})
    days = COUNTS.last_days[[5, 12, 13]]
    immune, tested = (
        je.Counts(days, np.array(own)[:, None], np.ones((3, 1), int)) for own in ([9.0, 85, 0], [40.0, 90, 0])
    )
    with_gap = replace(COUNTS, values=np.where(np.arange(14)[:, None] == 4, np.nan, COUNTS.values))
    early = {"ill": rows(with_gap, slice(10)), "immune": rows(immune, [0]), "tested": rows(tested, [0])}
    fit = je.fit(model, early, method="laplace", draws=25)
    score = fit.log_predictive({"ill": COUNTS, "immune": immune, "tested": tested}).to_frame()
    assert list(score["observed"]) == [*COUNTS.values[[4, 10, 11, 12, 13], 0], 85]
    beta = fit.posterior["beta"].values.ravel()
    with jax.enable_x64():
        arrays = model.arrays(early)
        solve = jax.vmap(
            lambda beta: je.kernels.solve_on_grid(replace(arrays.at(beta=beta).epidemic, days=14, stepping=None), 16)
        )
        states = np.asarray(jax.jit(solve)(beta).states)[..., 0]
    gap = scipy.stats.poisson(states[:, 5, 1]).pmf(COUNTS.values[4, 0]).mean()
    survey = scipy.stats.binom(90, states[:, 13, 2] / 763).pmf(85).mean()
    np.testing.assert_allclose(score["log_predictive"].iloc[[0, -1]], np.log([gap, survey]), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_filters_score_is_the_ratio_of_its_likelihoods():
    known = {"gamma": 0.5, "beta": dist.Uniform(1.6999, 1.7001)}
    model = MODEL.replace(
        observe={"in_bed": je.Prevalence("I", overdispersion=0.1)}, parameters=known, initial={"I": 5}
    )
    draws = {"beta": np.random.default_rng(0).uniform(1.6999, 1.7001, (2, 200))}
    early = rows(COUNTS, slice(8))
    score = je.from_draws(model, early, draws, engine="particle").log_predictive(rows(COUNTS, slice(10)))
    with jax.enable_x64():
        both = [model.arrays(counts) for counts in (early, rows(COUNTS, slice(10)))]
        before, after = (
            je.kernels.particle_filter(jax.random.key(0), arrays, arrays.at(beta=1.7), 5000).log_likelihood
            for arrays in both
        )
    assert score.total == pytest.approx(float(after - before), abs=4 * np.hypot(score.effective_draws**-0.5, 0.03))
