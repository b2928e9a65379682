"""``score``: proper scores of quantile forecasts (Bracher, Ray, Gneiting and Reich 2021)."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, announce, listing, unknown_name
from jaxepi.data.counts import Counts
from jaxepi.data.dates import span_text
from jaxepi.data.hub_files import TASK, days_in_target, days_of, read_hub, read_target_data
from jaxepi.data.names import clean
from jaxepi.data.periods import sums_to
from jaxepi.data.tables import Source
from jaxepi.results.scores import INTERVALS, Scores

_LEVEL = "output_type_id"
_WIS = ["wis", "dispersion", "overprediction", "underprediction"]


def score(
    forecasts: Source,
    truth: Source | Counts,
    *,
    baseline: Source | None = None,
    target: str | None = None,
    skip: Sequence[str] = (),
    encoding: str | None = None,
) -> Scores:
    """Score weekly or daily quantile forecasts against what was observed. Horizons below 0 are left out.

    WIS is twice the mean pinball loss over the levels. CRPS is twice its integral over all levels, with the quantiles
    joined by straight lines and held flat beyond the outermost.

    Args:
        forecasts: A hubverse file, a folder of them, or a data frame.
        truth: Weekly or daily counts by location.
        baseline: Forecasts to compare with. WIS is then on the tasks and the levels that both have.
        target: Which target to score, if there are several.
        skip: Locations to leave out, such as a national total.
        encoding: The text encoding of the files.
    """
    counts, notes = read_target_data(truth, encoding=encoding), list[str]()
    rows = read_hub(forecasts, encoding=encoding)
    targets = list(rows["target"].unique())
    if target is None and len(targets) > 1:
        raise InputError(f"The forecasts have several targets: {listing(targets)}. Choose one with --target.")
    if target is not None and target not in targets:
        raise unknown_name("target", target, targets)
    left_out = [clean(str(name)) for name in ([skip] if isinstance(skip, str) else skip)]
    for name in set(left_out) - set(rows["location"]):
        raise unknown_name("location", name, rows["location"].unique())

    def chosen(rows: pd.DataFrame, label: str) -> pd.DataFrame:
        wanted = (rows["target"] == (target or targets[0])) & (rows["horizon"] >= 0) & ~rows["location"].isin(left_out)
        return _in_order(rows[wanted].drop_duplicates(), label, notes)

    rows = _with_truth(chosen(rows, "forecasts"), counts, notes)
    table = _scored(rows)
    if baseline is not None:
        table = _compared(table, rows, chosen(read_hub(baseline, encoding=encoding), "baseline"), notes)
    elif rows.groupby(TASK).size().nunique() > 1:
        notes.append("The forecasts do not all have the same quantile levels, so their WIS are not quite alike.")
    announce(notes)
    return Scores(table, tuple(notes))


def _in_order(rows: pd.DataFrame, label: str, notes: list[str]) -> pd.DataFrame:
    """One value for each task and level, rising with the level."""
    for row in rows[rows.duplicated([*TASK, _LEVEL])].itertuples():
        raise InputError(
            f"In the {label}, location {row.location!r} has two values for one quantile on "
            f"{row.reference_date:%Y-%m-%d}, horizon {row.horizon}. Score one model at a time."
        )
    rows = rows.sort_values([*TASK, _LEVEL])
    values = rows.sort_values([*TASK, "value"])["value"].to_numpy()
    if places := listing(rows["location"][values != rows["value"]].unique()):
        notes.append(f"In the {label}, quantiles cross in {places}. They were sorted.")
    return rows.assign(value=values)


def _with_truth(rows: pd.DataFrame, counts: Counts, notes: list[str]) -> pd.DataFrame:
    """The rows whose target was observed, with that count."""
    if rows.empty:
        raise InputError("No forecast is left to score: each is skipped, or has a horizon below 0.")
    days = _days_covered(rows)
    if re.search(r"(?i)\bcum", rows["target"].iloc[0]):
        counts, days = replace(counts, spans=np.ones_like(counts.spans)), 1
        notes.append("The target is cumulative, so the truth is taken as running totals.")
    elif days == 7 and not np.any(np.diff(counts.last_days) % 7) and np.all(counts.spans == counts.period):
        notes += ["Each count of the truth is taken to cover the week that ends on its date."] * (counts.period != 7)
        counts = replace(counts, spans=np.full_like(counts.spans, 7))
    ends, end = np.unique(days_of(rows["target_end_date"]), return_inverse=True)
    column = pd.Index(counts.groups).get_indexer(rows["location"])
    rows = rows.assign(observed=np.where(column >= 0, sums_to(counts, ends, days)[end, column], np.nan))
    unseen = rows[rows["observed"].isna()].drop_duplicates(TASK)
    if rows["observed"].isna().all():
        raise InputError(
            f"The truth holds no count for any {'day' if days == 1 else 'week'} and location of the forecasts. "
            f"It has {listing(counts.groups or (), 4)} from {span_text(counts.dates)}, every {counts.period} day(s), "
            f"and they are for {listing(rows['location'].unique(), 4)}."
        )
    if len(unseen):
        places = listing(unseen["location"].unique())
        notes.append(f"{len(unseen):,} of the forecasts have no observed count, and were left out: in {places}.")
    return rows.dropna(subset="observed")


def _days_covered(rows: pd.DataFrame) -> int:
    """By the target's name, else 1 if the horizons count days, else 7."""
    ahead = days_of(rows["target_end_date"]) - days_of(rows["reference_date"])
    horizons = rows["horizon"].to_numpy()
    in_days = np.ptp(ahead - horizons) == 0 if np.ptp(horizons) else horizons[0] > 0 and np.all(ahead == horizons)
    return days_in_target(rows["target"].iloc[0]) or (1 if in_days else 7)


def _compared(table: pd.DataFrame, rows: pd.DataFrame, baseline: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """WIS depends on the levels, so both are scored on those that they share."""
    both = rows.merge(baseline[[*TASK, _LEVEL, "value"]].rename(columns={"value": "baseline"}))
    if both.empty:
        raise InputError("The baseline shares no location, reference date, horizon and level with the forecasts.")
    shared = _scored(both)[[*TASK, *_WIS]].assign(baseline_wis=_scored(both.assign(value=both["baseline"]))["wis"])
    if len(shared) < len(table):
        notes.append(f"{len(table) - len(shared):,} forecasts have no baseline, and were left out.")
    if any(len(side.merge(shared[TASK])) > len(both) for side in (rows, baseline)):
        levels = listing((f"{level:g}" for level in np.unique(both[_LEVEL])), 9)
        notes.append(f"The baseline has other quantile levels, so WIS is on those that both have: {levels}.")
    return table.drop(columns=_WIS).merge(shared)[[*table.columns, "baseline_wis"]]


def _scored(rows: pd.DataFrame) -> pd.DataFrame:
    wide = rows.pivot(index=[*TASK, "observed"], columns=_LEVEL, values="value")
    tasks, values, levels = wide.index.to_frame(index=False), wide.to_numpy(), wide.columns.to_numpy()
    patterns, which = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    parts = []
    for number, present in enumerate(patterns):
        chosen, quantiles = tasks[which.ravel() == number], values[which.ravel() == number][:, present]
        parts.append(chosen.assign(**quantile_scores(levels[present], quantiles, chosen["observed"].to_numpy())))
    return pd.concat(parts).sort_index(ignore_index=True)


def quantile_scores(levels: np.ndarray, quantiles: np.ndarray, observed: np.ndarray) -> dict[str, Any]:
    """The scores of (forecast, level) quantiles at rising levels. Intervals include their ends."""

    def at(wanted: Any) -> np.ndarray:
        return quantiles @ np.array([np.interp(wanted, levels, unit) for unit in np.eye(len(levels))])

    def pinball(levels: np.ndarray, quantiles: np.ndarray, truth: np.ndarray) -> np.ndarray:
        return 2 * np.mean(((truth[:, None] < quantiles) - levels) * (quantiles - truth[:, None]), axis=1)

    median, fine = at(0.5), (np.arange(200) + 0.5) / 200
    # The score that the forecast would get if the truth were its median is the part due to its width alone.
    wis = pinball(levels, quantiles, observed)
    dispersion = pinball(levels, quantiles, median)
    scores = {
        "wis": wis,
        "dispersion": dispersion,
        "overprediction": (wis - dispersion) * (observed < median),
        "underprediction": (wis - dispersion) * (observed > median),
        "crps": pinball(fine, at(fine), observed),
    }
    for name, tail in INTERVALS.items():
        given = np.isclose(levels, tail).any() and np.isclose(levels, 1 - tail).any()
        scores[name] = np.where(given, (at(tail) <= observed) & (observed <= at(1 - tail)), np.nan)
    return scores
