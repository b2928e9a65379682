import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from sklearn.linear_model import Ridge

import jaxepi as je
from jaxepi.inference.filters.rate_filters import filter_model, filter_posterior
from jaxepi.models.population.time_dependent_sir import fit_filter

pytestmark = pytest.mark.usefixtures("quietly")

RATES = np.where(np.arange(30) == 11, np.nan, np.random.default_rng(0).gamma(20, 0.01, 30))
DATES = pd.date_range("2020-01-01", periods=30)


def test_ridge_matches_scikit_learn_without_the_rows_that_touch_a_gap(float64):
    rows = np.array([[RATES[t], 1, *RATES[t - 3 : t][::-1]] for t in range(3, 30) if not 11 <= t <= 14])
    peer = Ridge(alpha=0.03, fit_intercept=False).fit(rows[:, 1:], rows[:, 0])
    ours = jax.jit(fit_filter, static_argnums=1)(RATES, 3, 0.03)
    np.testing.assert_allclose(ours.coefficients, peer.coef_, rtol=1e-9)
    np.testing.assert_array_equal(ours.lags, RATES[:-4:-1])


@pytest.mark.parametrize("proportional", [False, True])
def test_the_exact_posterior_is_the_numpyro_model_up_to_a_constant(proportional):
    def gap(variance, coefficients):
        values = {"variance": variance, "coefficients": coefficients}
        arguments = (jax.numpy.array(RATES), 3, 0.03, proportional)
        return (
            log_density(filter_model, arguments, {}, values)[0]
            - log_density(filter_posterior, arguments, {}, values)[0]
        )

    with jax.enable_x64():
        gaps = jax.jit(jax.vmap(gap))(np.array([0.01, 0.3, 0.05]), np.random.default_rng(0).normal(0, 0.2, (3, 4)))
    assert np.ptp(gaps) < 1e-7


def outbreak(beta, gamma, population=np.inf, first=1000.0):
    infected, removed = [first], [0.0]
    for _ in range(29):
        new = beta * infected[-1] * (1 - (infected[-1] + removed[-1]) / population)
        gone = gamma * infected[-1]
        infected.append(infected[-1] + new - gone)
        removed.append(removed[-1] + gone)
    return pd.Series(np.add(infected, removed), DATES), pd.Series(removed, DATES)


@pytest.mark.slow
def test_a_steady_decline_ends_where_its_geometric_series_says():
    result = je.track(*outbreak(0.1, 0.2), penalties=(1e-9, 1e-9))
    np.testing.assert_allclose(result.to_frame()["r"], 0.5, rtol=1e-5)
    assert result.end_date == DATES[0] + pd.Timedelta(days=np.ceil(np.log(1e-3) / np.log(0.9)))
    assert result.final_count == pytest.approx(2000, abs=1)
    assert (result.turning_point, result.contained) == (DATES[0], 1)
    assert result.one_day_ahead["infected_error"].abs().max() < 1e-6


@pytest.mark.slow
def test_growth_stops_at_the_population_or_is_cut_with_a_warning():
    bounded = je.track(*outbreak(0.3, 0.1, 1e6), population=1e6)
    np.testing.assert_allclose(bounded.to_frame()["beta"][:29], 0.3)
    assert 0.9e6 < bounded.final_count <= 1e6
    with pytest.warns(je.JaxepiWarning, match="grows past.*--population"):
        free = je.track(*outbreak(0.3, 0.1))
    assert (free.turning_point, free.final_count, free.contained) == (None, None, 0)
    assert np.isfinite(free.to_frame().drop(columns="date").to_numpy(float)).all()


@pytest.mark.slow
def test_recoveries_that_stop_need_an_assumed_time():
    confirmed, removed = outbreak(0.1, 0.2)
    stopped = removed.where(DATES < "2020-01-15", 0)
    with pytest.raises(je.InputError, match=r"stop after 2020-01-14.*--recovery-days"):
        je.track(confirmed, stopped)
    for recovered in (stopped, None):
        np.testing.assert_allclose(je.track(confirmed, recovered, recovery_days=5).to_frame()["removed"][:30], removed)


@pytest.mark.slow
def test_gaps_falls_and_empty_days_leave_rates_out():
    confirmed, removed = outbreak(0.1, 0.2)
    confirmed.iloc[[0, 8, 28]] = 0, np.nan, confirmed.iloc[27] - 1
    result = je.track(confirmed, removed, exclude=["2020-01-30"])
    assert np.flatnonzero(result.to_frame()["beta"].isna()).tolist() == [0, 7, 8, 27]
    assert result.to_frame()["r"][29] == pytest.approx(0.5, rel=0.05)
    assert all(
        word in " ".join(result.notes)
        for word in ("missing on 2020-01-09", "falls on 2020-01-29", "infected on 2020-01-01")
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c, r: (c[:5], r[:5]), "too short for filters of order 3"),
        (lambda c, r: (c, 3 * r), "On 2020-01-04, recoveries and deaths"),
        (lambda c, r: (c[::7], r[::7]), "needs daily totals"),
        (lambda c, r: (c.diff(), r), "--daily"),
    ],
)
def test_bad_totals_are_named(change, message):
    with pytest.raises(je.InputError, match=message):
        je.track(*change(*outbreak(0.1, 0.2)))


@pytest.mark.slow
def test_china(real_data, run, tmp_path):
    columns = ("--confirmed", "confirmed", "--recovered", "recovered", "--deaths", "deaths")
    period = ("--start", "2020-01-27", "--end", "2020-03-02", "--exclude", "2020-02-12")
    code, out, _ = run("track", real_data("china_nhc/nhc_mainland.csv"), *columns, *period, "--out", tmp_path)
    assert (code, "peak on 2020-02-17" in out, "ends on 2020-04-04" in out) == (0, True, True)
    table = pd.read_csv(tmp_path / "track.csv", index_col="date")
    assert table.loc["2020-03-01", ["beta", "gamma"]].tolist() == pytest.approx([0.00383, 0.08493], abs=5e-6)
    assert table.loc["2020-03-03", ["infected", "removed", "predicted"]].tolist() == pytest.approx(
        [27557, 52794, True], abs=1
    )


chances, betas = st.floats(0.01, 1), st.floats(0, 3)


@given(st.floats(0, 1), betas, chances, betas, chances)
def test_theorem_1(w, beta_1, gamma_1, beta_2, gamma_2):
    matrix = np.outer([w, 1 - w], [beta_1, beta_2]) + np.diag([1 - gamma_1, 1 - gamma_2])
    with jax.enable_x64():
        cases = je.UndetectedCases(w, beta_1, gamma_1, beta_2, gamma_2)
        radius, r0 = float(cases.spectral_radius), float(cases.r0)
    assert radius == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), abs=1e-7)
    assert (radius > 1) == (r0 > 1) or abs(r0 - 1) < 1e-9


def test_two_types_agree_with_the_catalogue_and_stand_still_at_herd_immunity(float64):
    cases = je.UndetectedCases(0.8, 0.05, 0.1, 0.9, 0.08)
    epidemic = je.kernels.Epidemic(je.catalogue.undetected(), np.array([[1e6], [1], [0], [0]]), vars(cases), 1)
    assert float(jax.jit(je.kernels.basic_reproduction_number)(epidemic)) == pytest.approx(float(cases.r0))
    assert float(cases.reproduction_number(cases.herd_immunity, 0.5)) == pytest.approx(0.5)
    free, immune = (cases.trajectory((1, 0, 0), 300, share)[-2:, 1] for share in (0.0, cases.herd_immunity))
    assert [free[1] / free[0], immune[1] / immune[0]] == pytest.approx([float(cases.spectral_radius), 1])


def after_a_wild_start(days=90):
    """A handful of cases in jumps, then a steady decline at an R of 0.6."""
    new, confirmed, removed = [0, 9, 0, 0, 0, 70, 0, 0, 900, 0, 0, 50_000], [1.0], [0.0]
    noise = np.random.default_rng(0).lognormal(0, 0.05, (days, 2))
    for day in range(days - 1):
        infected = confirmed[-1] - removed[-1]
        confirmed.append(confirmed[-1] + (new[day] if day < len(new) else 0.06 * infected * noise[day, 0]))
        removed.append(removed[-1] + 0.1 * infected * noise[day, 1])
    return (pd.Series(totals, pd.date_range("2020-01-01", periods=days)) for totals in (confirmed, removed))


@pytest.mark.slow
def test_the_first_days_of_a_long_series_do_not_set_the_filters():
    result = je.track(*after_a_wild_start())
    assert (result.doubts, result.contained > 0.95) == ((), True)
    assert [result.recent_r, result.projections["r"][:, 0].median()] == pytest.approx([0.6, 0.6], rel=0.1)
    assert "learn from 2020-02-24" in result.notes[-1]
    assert result.to_frame()["beta"][1] > 9


@pytest.mark.slow
def test_a_projection_at_odds_with_last_week_says_so():
    assert "Do not rely on this projection" in repr(je.track(*after_a_wild_start(), start="2020-01-01"))


@pytest.mark.slow
def test_an_outbreak_that_runs_out_of_people_is_not_contained():
    result = je.track(*outbreak(0.3, 0.1, 1e6), population=1e6)
    assert result.contained == 0
    assert "only because the susceptible run out" in repr(result)


@pytest.mark.slow
def test_a_slow_outbreak_that_burns_out_is_not_contained():
    result = je.track(*outbreak(0.3, 0.24, 1e6), population=1e6, days=365, penalties=(1e-9, 1e-9))
    assert (result.final_count < 5e5, result.contained) == (True, 0)


@pytest.mark.slow
def test_totals_that_turn_weekly_are_projected_with_a_doubt():
    confirmed, removed = (
        totals.where((np.arange(90) < 50) | (np.arange(90) % 7 == 5)) for totals in after_a_wild_start()
    )
    assert "The last week has no daily rates" in je.track(confirmed, removed).doubts[-1]
