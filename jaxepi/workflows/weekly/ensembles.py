"""``average_quantiles``: an ensemble of hubverse forecasts."""

from collections.abc import Iterable, Mapping

import pandas as pd

from jaxepi.core.errors import InputError
from jaxepi.data.hubs.hub_files import COLUMNS, TASK, read_hub
from jaxepi.data.tables.table import Source, is_source


def average_quantiles(forecasts: Iterable[Source]) -> pd.DataFrame:
    """An ensemble of hubverse forecasts: at each level, the mean of the members that forecast that task.

    Where the members give a target in whole numbers, so does the ensemble.
    """
    given = list(forecasts.values() if isinstance(forecasts, Mapping) else [] if is_source(forecasts) else forecasts)
    if not given:
        raise InputError("An ensemble takes a list of its members' forecasts: files, folders or data frames.")
    members = pd.concat([read_hub(member) for member in given])
    grouped = members.groupby(COLUMNS[:-1], as_index=False)["value"].agg(["mean", "size"])
    uneven = grouped[grouped.groupby(TASK)["size"].transform("nunique") > 1]
    if len(uneven):
        task = next(uneven.itertuples())
        raise InputError(f"The members give different quantile levels for location {task.location!r}.")
    whole = (members["value"] % 1 == 0).groupby(members["target"].to_numpy()).all()
    return grouped.assign(value=grouped["mean"].mask(grouped["target"].map(whole), grouped["mean"].round()))[COLUMNS]
