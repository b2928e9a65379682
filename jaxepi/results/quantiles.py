"""Draws by date as tables of quantiles."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.core.errors import InputError


def quantile_table(draws: xr.DataArray, levels: Sequence[float]) -> pd.DataFrame:
    """Columns ``date,quantile,value``, and any ``group``."""
    chosen = np.ravel(levels).tolist()
    if not all(0 <= level <= 1 for level in chosen):
        raise InputError(f"Quantile levels are between 0 and 1, not {chosen}.")
    quantiles = draws.quantile(chosen, "draw", skipna=False).transpose(..., "date", "quantile")
    table = quantiles.rename("value").to_dataframe().reset_index()
    return table[[column for column in ("date", "quantile", "value", "group") if column in table]]
