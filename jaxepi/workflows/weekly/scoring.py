"""``score``: proper scores of quantile forecasts (Bracher, Ray, Gneiting and Reich 2021)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, announce, listing, unknown_name
from jaxepi.data.counts import Counts
from jaxepi.data.dates import span_text
from jaxepi.data.hub_files import TASK, read_hub, read_target_data
from jaxepi.data.periods import sums_by_week
from jaxepi.data.tables import Source
from jaxepi.workflows.weekly.score_result import INTERVALS, Scores

if TYPE_CHECKING:
    pass


def score(
    forecasts: Source,
    truth: Source | Counts,
    *,
    baseline: Source | None = None,
    target: str | None = None,
    skip: Sequence[str] = (),
) -> Scores:
    """Score weekly quantile forecasts against what was observed. Horizons below 0 are left out.

    WIS is twice the mean pinball loss over the levels. CRPS is twice its integral over all levels, with the quantiles
    joined by straight lines and held flat beyond the outermost.

    Args:
        forecasts: A hubverse file, a folder of them, or a data frame.
        truth: Weekly or daily counts by location.
        baseline: Forecasts to compare with. Only the tasks that both forecast are scored.
        target: Which target to score, if there are several.
        skip: Locations to leave out, such as a national total.
    """
    counts, notes = read_target_data(truth), list[str]()
    rows = read_hub(forecasts)
    targets = list(rows["target"].unique())
    if target is None and len(targets) > 1:
        raise InputError(f"The forecasts have several targets: {listing(targets)}. Choose one with --target.")
    if target is not None and target not in targets:
        raise unknown_name("target", target, targets)
    left_out = [skip] if isinstance(skip, str) else list(skip)
    for name in set(left_out) - set(rows["location"]):
        raise unknown_name("location", name, rows["location"].unique())

    def scored(rows: pd.DataFrame, label: str) -> pd.DataFrame:
        wanted = (rows["target"] == (target or targets[0])) & (rows["horizon"] >= 0) & ~rows["location"].isin(left_out)
        return _scored(rows[wanted], counts, label, notes)

    table = scored(rows, "forecasts")
    if baseline is not None:
        both = table.merge(
            scored(read_hub(baseline), "baseline")[[*TASK, "wis"]].rename(columns={"wis": "baseline_wis"})
        )
        if both.empty:
            raise InputError("The baseline shares no location, reference date and horizon with the forecasts.")
        if len(both) < len(table):
            notes.append(f"{len(table) - len(both):,} forecasts have no baseline, and were left out.")
        table = both
    announce(notes)
    return Scores(table, tuple(notes))


def _scored(rows: pd.DataFrame, counts: Counts, label: str, notes: list[str]) -> pd.DataFrame:
    rows = rows.drop_duplicates()
    for row in rows[rows.duplicated([*TASK, "output_type_id"])].itertuples():
        raise InputError(
            f"In the {label}, location {row.location!r} has two values for one quantile on "
            f"{row.reference_date:%Y-%m-%d}, horizon {row.horizon}. Score one model at a time."
        )
    wide = rows.pivot(index=TASK, columns="output_type_id", values="value")
    tasks = wide.index.to_frame(index=False)
    ends, week = np.unique(tasks["target_end_date"].to_numpy("datetime64[D]").astype(int), return_inverse=True)
    column = pd.Index(counts.groups).get_indexer(tasks["location"])
    tasks["observed"] = np.where(column >= 0, sums_by_week(counts, ends)[week, column], np.nan)
    if (unseen := tasks["observed"].isna()).all():
        raise InputError(
            f"The truth holds no count for any week and location of the {label}. "
            f"It has {listing(counts.groups or (), 4)} "
            f"from {span_text(counts.dates)}, and they are for {listing(tasks['location'].unique(), 4)}."
        )
    if unseen.any():
        places = listing(tasks["location"][unseen].unique())
        notes.append(f"{unseen.sum():,} of the {label} have no observed count, and were left out: in {places}.")
    tasks, values = tasks[~unseen], wide.to_numpy()[~unseen]
    if (crossing := (values < np.fmax.accumulate(values, axis=1)).any(axis=1)).any():
        notes.append(
            f"In the {label}, quantiles cross in {listing(tasks['location'][crossing].unique())}. They were sorted."
        )
    patterns, which = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    parts = []
    for number, present in enumerate(patterns):
        chosen = tasks[which.ravel() == number]
        quantiles = np.sort(values[which.ravel() == number][:, present], axis=1)
        parts.append(
            chosen.assign(**quantile_scores(wide.columns.to_numpy()[present], quantiles, chosen["observed"].to_numpy()))
        )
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
