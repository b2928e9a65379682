import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxepi as je
from jaxepi.data.hubs.hub_files import QUANTILES
from jaxepi.workflows.weekly.scoring import quantile_scores

LEVELS = np.array(QUANTILES)
TRUTH = pd.DataFrame({"date": ["2024-01-06", "2024-01-13"] * 2, "location": ["01", "01", "02", "02"], "value": 10})
HEADER = "reference_date,horizon,location,output_type,output_type_id,value\n"


def hub_text(location, values):
    return "".join(
        f"2024-01-13,0,{location},quantile,{q},{v}\n" for q, v in zip((0.25, 0.5, 0.75), values, strict=True)
    )


@pytest.mark.parametrize("observed", [-3.0, -0.2, 0.0, 1.1])
def test_wis_is_the_weighted_sum_of_interval_scores(observed):
    quantiles = scipy.stats.norm.ppf(LEVELS)
    low, high, alpha = quantiles[:11], quantiles[:11:-1], 2 * LEVELS[:11]
    expected = {
        "dispersion": np.sum(alpha / 2 * (high - low)),
        "overprediction": np.sum((low - observed).clip(0)) + max(-observed, 0) / 2,
        "underprediction": np.sum((observed - high).clip(0)) + max(observed, 0) / 2,
    }
    scores = quantile_scores(LEVELS, quantiles[None], np.array([observed]))
    for name, value in (expected | {"wis": sum(expected.values())}).items():
        np.testing.assert_allclose(scores[name], value / 11.5, atol=1e-12)
    normal = scipy.stats.norm
    crps = observed * (2 * normal.cdf(observed) - 1) + 2 * normal.pdf(observed) - np.pi**-0.5
    np.testing.assert_allclose(scores["crps"], crps, rtol=0.02)
    assert (scores["coverage_50"][0], scores["coverage_95"][0]) == (abs(observed) < 0.674, abs(observed) < 1.96)


def test_crossing_quantiles_are_sorted_and_named(write):
    with pytest.warns(je.JaxepiWarning, match="quantiles cross in 02"):
        table = je.score(write(HEADER + hub_text("01", (5, 8, 12)) + hub_text("02", (8, 5, 12))), TRUTH).to_frame()
    np.testing.assert_allclose(table["wis"], (1 + 0.25 * 7) / 1.5)
    assert table["coverage_95"].isna().all()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (hub_text("01", (5, 8, "")), "line 4: location '01' has no value"),
        (hub_text("01", (5, 8, 9)) + hub_text("01", (5, 8, 12)), "location '01' has two values"),
        (hub_text("1", (5, 8, 9)), "holds no count"),
    ],
)
def test_bad_forecasts_are_named(write, rows, message):
    with pytest.raises(je.InputError, match=message):
        je.score(write(HEADER + rows), TRUTH)


def forecasts(levels, target="wk inc flu hosp", end="2024-01-13", horizon=0, values=None):
    task = {"reference_date": "2024-01-13", "horizon": horizon, "target": target, "target_end_date": end}
    values = 14 + 3 * scipy.stats.norm.ppf(levels) if values is None else values
    return pd.DataFrame(task | {"location": "01", "output_type": "quantile", "output_type_id": levels, "value": values})


QUARTILES = [0.25, 0.5, 0.75]


@pytest.mark.parametrize("levels", [[0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975], QUARTILES, [0.025, 0.975]])
@pytest.mark.parametrize("order", [1, -1])
def test_a_distribution_is_as_good_as_itself_at_other_levels(levels, order, quietly):
    ours, theirs = [forecasts(levels), forecasts(LEVELS)][::order]
    scores = je.score(ours, TRUTH, baseline=theirs)
    assert scores.to_dict()["relative_wis"] == pytest.approx(1)
    assert "on those that both have" in scores.notes[-1]


EVERY_DAY = pd.DataFrame({"date": pd.date_range("2024-01-01", "2024-01-21"), "location": "01", "value": 10})
PEAKS = forecasts(QUARTILES, "peak inc flu hosp", None, None)


@pytest.mark.parametrize(
    ("rows", "truth"),
    [
        (forecasts(QUARTILES, "day ahead inc hosp", "2024-01-14", 1, [8, 10, 12]), EVERY_DAY),
        (forecasts(QUARTILES, "inc hosp", "2024-01-15", 2, [8, 10, 12]), EVERY_DAY),
        (forecasts(QUARTILES, values=[68, 70, 72]), EVERY_DAY),
        (forecasts(QUARTILES, "wk ahead cum death", values=[8, 10, 12]), EVERY_DAY),
        (forecasts(QUARTILES, values=[8, 10, 12]), TRUTH.iloc[[1]]),
        (pd.concat([forecasts(QUARTILES, values=[8, 10, 12]), PEAKS]), TRUTH),
    ],
    ids=["daily by name", "daily by horizon", "weekly", "cumulative", "one week of truth", "beside peaks"],
)
def test_each_target_meets_its_own_days(rows, truth, quietly):
    assert je.score(rows, truth).to_dict()["wis"] == pytest.approx(2 / 3)


def test_an_ensemble_of_whole_numbers_is_whole():
    members = [forecasts(QUARTILES, values=values) for values in ([1, 2, 4], [2, 4, 9], [2, 5, 9])]
    assert je.average_quantiles(members)["value"].tolist() == [2, 4, 7]
    shares = [member.assign(value=member["value"] / 100) for member in members]
    np.testing.assert_allclose(je.average_quantiles(shares)["value"], np.array([5, 11, 22]) / 300)


def weekly_files(made, horizons, target="ILI"):
    """Forecasts whose horizon 1 is the week to Sunday 2024-03-10, and a truth that rises by 10 a week."""
    weeks = pd.date_range("2023-12-31", periods=16, freq="7D")
    truth = pd.DataFrame({"date": weeks, "location": "a", "target": "ILI", "value": 100 + 10 * np.arange(16)})
    rows = [(made, h, target, weeks[9 + h], "a", "quantile", 0.5, 200) for h in horizons]
    columns = ["reference_date", "horizon", "target", "target_end_date", "location", "output_type", "output_type_id"]
    return pd.DataFrame(rows, columns=[*columns, "value"]), truth


@pytest.mark.parametrize(
    ("made", "horizons"), [("2024-03-13", [1, 2, 3]), ("2024-03-11", [2, 3]), ("2024-03-04", [1, 2])]
)
def test_the_flat_forecast_starts_from_a_week_that_the_forecasters_knew(made, horizons, quietly):
    errors = je.score(*weekly_files(made, horizons)).to_frame()["flat_wis"]
    np.testing.assert_allclose(errors, 10 * np.array(horizons))


def test_a_truth_of_another_target_is_named(quietly):
    assert "wrong-target" not in je.score(*weekly_files("2024-03-04", [1])).findings.codes
    assert "is of 'ILI', but is taken as 'ARI'" in repr(je.score(*weekly_files("2024-03-04", [1], "ARI")))
