"""Nowcasts of simulated line lists, whose final counts and delays are known."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats

import jaxepi as je
from jaxepi.binding.population.nowcasts import with_log_shares
from jaxepi.inference.nowcasting.regression import Design, Term, regress
from tests.line_lists import COLUMNS, day, line_list

pytestmark = pytest.mark.usefixtures("quietly")


def final_counts(cases, nowcast):
    return cases["onset"].value_counts().reindex(nowcast.counts["date"].values, fill_value=0).to_numpy()


def test_the_regression_finds_the_closed_form_of_a_share(float64):
    design = Design.of([Term.fixed(np.ones((4, 1)), 1e3)], np.zeros(4, int), 1e-6)
    found = regress(design, np.zeros(4), np.array([30.0, 10, 20, 0]), np.array([100.0, 40, 60, 0]), True)
    assert float(found.mode[0]) == pytest.approx(np.log(60 / 140), abs=1e-3)
    assert float(found.covariance[0, 0]) == pytest.approx(1 / 60 + 1 / 140, rel=0.02)


def test_the_delay_is_unbiased_in_fast_growth():
    """Most reports so far are of recent cases, so their plain mean delay is far too short."""
    cases = line_list(1, days=35, level=20, growth=0.15, mean_delay=6.0)
    nowcast = je.nowcast(cases, as_of=day(34), **COLUMNS)
    truth = scipy.stats.gamma(3, scale=2).cdf(np.arange(3, 9)[:, None] + np.linspace(0, 1, 101)).mean(axis=1)
    np.testing.assert_allclose(nowcast.completeness.loc[3:8], truth, atol=0.04)
    last_week = nowcast.counts[:, -7:].sum("date")
    assert (
        abs(last_week.median() - final_counts(cases, nowcast)[-7:].sum())
        < 3 * last_week.std()
        < 0.5 * last_week.median()
    )
    table = nowcast.to_frame()
    assert (list(table), table["date"].nunique()) == (["date", "quantile", "value"], 35)
    assert (nowcast.counts >= nowcast.reported.sel(date=nowcast.counts["date"])).all()


@pytest.mark.slow
@pytest.mark.thorough
def test_intervals_cover_with_weekends_and_a_delay_that_shortens():
    held, errors = [], []
    for seed in range(8):
        cases = line_list(seed, mean_delay=lambda onset: 4 - onset / 30, weekends=False)
        nowcast = je.nowcast(cases, as_of=day(52 + seed), **COLUMNS)
        (low, median, high), final = (
            np.quantile(nowcast.counts[:, -5:], [0.05, 0.5, 0.95], 0),
            final_counts(cases, nowcast)[-5:],
        )
        held.append(np.mean((low <= final) & (final <= high)))
        errors.append(median.sum() / final.sum() - 1)
    assert np.mean(held) > 0.9 - 3 * np.sqrt(0.09 / 20)
    assert abs(np.mean(errors)) < 3 * scipy.stats.sem(errors) < 0.1


@pytest.mark.slow
def test_each_group_has_its_own_revisions_down_or_up():
    random, rows = np.random.default_rng(0), []
    for week in range(20):
        for place, (first, second) in {"falls": (1.25, 1.05), "rises": (0.6, 0.9)}.items():
            stood = [random.normal(1000 * first, 5), random.normal(1000 * second, 5), *[1000] * 20]
            rows += [
                (day(7 * week), day(7 * edition + 3), place, round(x))
                for edition, x in zip(range(week, 20), stood, strict=False)
            ]
    table = pd.DataFrame(rows, columns=["week_ending", "as_of", "place", "cases"])
    nowcast = je.nowcast(table, report_column="as_of", group_column="place")
    np.testing.assert_allclose(nowcast.counts[:, -2:].median("draw"), 1000, rtol=0.03)
    assert list(nowcast.to_frame()) == ["date", "quantile", "value", "group"]


@pytest.mark.slow
def test_delays_longer_than_the_data_are_named():
    with pytest.warns(je.JaxepiWarning, match="no delay beyond 1[0-4] days, and counts still change"):
        je.nowcast(line_list(0, days=15, mean_delay=20.0), as_of=day(14), **COLUMNS)


@pytest.mark.slow
@pytest.mark.thorough
def test_from_a_line_list_to_a_briefing_and_back_from_the_file(run, tmp_path):
    """Growth of 3% a day with a gamma generation time of mean 6 and sd 3 is R = (1 + 0.03 * 1.5) ** 4."""
    line_list(2, days=42, growth=0.03).to_csv(path := tmp_path / "cases.csv", index=False)
    reading = [path, "--date-column", "onset", "--report-column", "reported", "--as-of", day(41).date()]
    code, shown, _ = run(
        "fit", *reading, "--model", "seir", "--population", "1e9", "--generation-time", "6,3", "--out", tmp_path
    )
    assert (code, shown.replace("probably ", "").startswith("On 2024-02-11 the epidemic is growing")) == (0, True)
    rt = pd.read_csv(tmp_path / "rt.csv").set_index(["date", "quantile"])["value"]["2024-02-11"]
    assert (len(rt), rt[0.25] < 1.045**4 < rt[0.75], rt[0.1] > 1) == (23, True, True)
    fit = je.load_fit(tmp_path / "fit.nc")
    ahead = fit.forecast(28)
    np.testing.assert_array_equal(
        ahead.to_frame()["value"].round(3), pd.read_csv(tmp_path / "forecast.csv")["value"].round(3)
    )
    tomorrow = ahead.expected["cases"][:, 0]
    assert abs(tomorrow.median() - 200 * np.exp(0.03 * 42)) < 3 * tomorrow.std()
    assert run("nowcast", *reading, "--out", tmp_path / "now")[0] == 0
    assert (tmp_path / "now/nowcast.csv").read_text() == (tmp_path / "nowcast.csv").read_text()
    page = (tmp_path / "report.html").read_text()
    assert page.index("growing, with") < page.index("The fit converged") < page.index("Reported against expected")


def test_known_shares_must_be_in_order_of_date():
    for given, words in (([0.2, 0.6, 0.9], "comes last"), ([90, 60], "list of shares"), (dist.Beta(2, 2), "Beta")):
        with pytest.raises(je.InputError, match=words):
            je.nowcast(pd.DataFrame({"day": range(9), "cases": 9}), completeness=given)


def test_counts_that_end_long_before_the_last_report_are_complete():
    cases = line_list(1, days=150, level=20, growth=0.0, mean_delay=3.0)
    counts = je.read_counts(cases, end=day(30), **COLUMNS)
    assert np.all(with_log_shares(counts).log_shares == 0)
    nowcast = je.nowcast(counts)
    assert (nowcast.counts == final_counts(cases, nowcast)).all()
