"""Paths as the rows of a hubverse file: quantiles, samples and categories of change."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxepi.data.hubs.hub_files import COLUMNS, QUANTILES
from jaxepi.data.hubs.rate_changes import CATEGORIES, LAST_HORIZON, category_of, change_target
from jaxepi.data.text.dates import day_labels

OUTPUTS = ("quantile", "sample", "pmf")
SAMPLES = 100


def hub_rows(
    paths: Float[np.ndarray, "member location horizon draw"],
    populations: pd.Series,
    reference: int,
    step: int,
    target: str,
    outputs: Sequence[str],
    first_horizon: int,
    unit: np.ndarray | None,
) -> pd.DataFrame:
    """The paths begin at horizon -1. Counts are whole, and with a ``unit`` for each location they become shares."""
    members, _, weeks, draws = paths.shape
    horizons = np.arange(-1, weeks - 1)

    def reported(values: np.ndarray) -> np.ndarray:
        return values.round() if unit is None else (values * unit[:, None, None]).clip(max=1).round(8)

    def rows(
        values: np.ndarray, horizons: np.ndarray, ids: Sequence[Any], kind: str, name: str = target
    ) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(
            [populations.index, horizons, ids], names=["location", "horizon", "output_type_id"]
        )
        table = pd.DataFrame({"value": values.ravel()}, index).reset_index().assign(target=name, output_type=kind)
        return table[table["horizon"] >= first_horizon]

    parts = []
    if "quantile" in outputs:
        quantiles = np.quantile(paths, QUANTILES, axis=-1, method="inverted_cdf").mean(axis=1)
        parts.append(rows(reported(np.moveaxis(quantiles, 0, -1)), horizons, QUANTILES, "quantile"))
    if "sample" in outputs:
        chosen = paths[np.arange(SAMPLES) % members, :, :, np.linspace(0, draws - 1, SAMPLES).astype(int)]
        samples = rows(reported(np.moveaxis(chosen, 0, -1)), horizons, range(SAMPLES), "sample")
        # A name joins the weeks of one path, and no two locations share one.
        numbers = populations.index.get_indexer(samples["location"]) * SAMPLES + samples["output_type_id"] + 1
        parts.append(samples.assign(output_type_id=numbers.astype(str)))
    if "pmf" in outputs:
        ahead = horizons[1 : LAST_HORIZON + 2]
        changes = paths[:, :, ahead + 1] - paths[:, :, :1]
        found = category_of(changes, populations.to_numpy()[:, None, None], ahead[:, None])
        # Half a draw in each keeps any category from being ruled out.
        counts = np.sum(found[..., None] == np.arange(len(CATEGORIES)), axis=(0, 3)) + 0.5
        parts.append(rows(counts / counts.sum(axis=-1, keepdims=True), ahead, CATEGORIES, "pmf", change_target(target)))
    table = pd.concat(parts, ignore_index=True)
    ends = reference + step * table["horizon"].to_numpy()
    return table.assign(
        reference_date=day_labels(np.full(len(table), reference), True), target_end_date=day_labels(ends, True)
    )[COLUMNS]
