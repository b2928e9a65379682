"""Walks that revert, holidays, outliers, and a fit's record."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats

import jaxepi as je
from jaxepi.data.model_files.models import decode_model, encode_model
from jaxepi.models.population.noises.counts import CountWithOutliers
from jaxepi.models.walks import Dynamics, Increments

pytestmark = pytest.mark.usefixtures("quietly")


def model_with(beta, **stream):
    observe = {"cases": je.Incidence("S", "I", **stream)}
    return je.Model(
        je.catalogue.sir(),
        population=1e12,
        parameters={"beta": beta, "gamma": 0.2},
        initial={"I": 1e3},
        observe=observe,
    )


@pytest.mark.parametrize("tails", [0.0, 0.5])
def test_reverting_steps_have_the_density_of_an_autoregression(float64, tails):
    gaps = np.array([0.4, 0.1, 0.3, -0.2])
    ours = jax.jit(Increments.log_prob)(
        Increments(0.05, np.full(3, 0.2), Dynamics(0.4, 0.1, 0.7, 0.25), tails), np.diff(gaps)
    )
    shocks = scipy.stats.johnsonsu(0, 1 / tails, 0.05, 0.2 / tails) if tails else scipy.stats.norm(0.05, 0.2)
    np.testing.assert_allclose(ours, shocks.logpdf(gaps[1:] - 0.7 * gaps[:-1] - 0.25 * np.array([0.1, -0.3, 0.2])))


def test_a_walk_reverts_and_a_holiday_comes_each_year():
    beta = je.Holiday(je.RandomWalk(0.4, 100, 1e-9, toward=0.1, persistence=0.5), 0.8, "12-30", "01-02")
    model = model_with(beta, outliers=0.02)
    assert je.Model(**decode_model(encode_model(model))).parameters["beta"] == beta
    course = je.simulate(model, 400, start="2023-12-28").parameter("beta").to_pandas()
    walk = 0.1 * 4 ** (0.5 ** (np.arange(400) // 100))
    holidays = course.index.strftime("%m-%d").isin(["12-30", "12-31", "01-01", "01-02"])
    np.testing.assert_allclose(course, walk * np.where(holidays, 0.8, 1), rtol=1e-6)


def test_outliers_are_a_mixture_of_negative_binomials(float64):
    counts = np.array([0, 90, 700])
    usual, wide = (scipy.stats.nbinom(1 / a, 1 / (1 + 100 * a)).pmf(counts) for a in (0.01, 2.01))
    ours = jax.jit(lambda mean: CountWithOutliers(mean, 0.01, 0.03).log_prob(counts))(np.full(3, 100.0))
    np.testing.assert_allclose(ours, np.log(0.97 * usual + 0.03 * wide), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_forecast_reverts_past_a_backlog_and_has_its_record(tmp_path):
    walk = je.RandomWalk(dist.LogNormal(-1.3, 0.3), scale=0.05, toward=0.2, persistence=0.7)
    model = model_with(walk, overdispersion=0.002, outliers=0.02)
    values = np.round(280 * np.exp(0.05 * np.arange(35)))
    values[-1] *= 6
    fit = je.fit(model, pd.DataFrame({"day": range(35), "cases": values}), draws=300, replay=1)
    ahead = fit.forecast(14)
    assert ahead.expected["cases"][:, 0].median() == pytest.approx(280 * np.exp(0.05 * 35), rel=0.15)
    gaps = np.log(ahead.parameter("beta")[:, [34, 35, 42]] / 0.2).values
    shocks = gaps[:, 1:] - 0.7 * gaps[:, :-1]
    assert abs(shocks.mean()) < 4 * 0.05 / np.sqrt(shocks.size)
    assert shocks.std() == pytest.approx(0.05, rel=4 / np.sqrt(2 * shocks.size))
    fit.save(tmp_path / "fit.nc")
    (row,) = je.load_fit(tmp_path / "fit.nc").record.itertuples()
    assert (row.made_on, row.observed, row.flat) == ("day 27", values[28:].sum(), values[21:28].sum())
    assert row.median == pytest.approx(280 * np.exp(0.05 * np.arange(28, 35)).sum(), rel=0.2)
    assert "Replayed from 1 earlier" in ahead.briefing


def test_a_smooth_walk_reaches_each_level_at_the_end_of_its_interval():
    beta = je.RandomWalk(0.4, 4, 1e-9, toward=0.1, persistence=0.5, smooth=True)
    assert je.Model(**decode_model(encode_model(model_with(beta)))).parameters["beta"] == beta
    course = je.simulate(model_with(beta), 12).parameter("beta")
    np.testing.assert_allclose(
        np.log(course), np.interp(range(12), [3, 7, 11], np.log(0.1 * 4 ** np.array([1, 0.5, 0.25]))), atol=1e-6
    )
