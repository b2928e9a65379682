"""The one place that knows which ArviZ is installed: 0.x takes ``InferenceData``, 1.x a ``DataTree``."""

import functools
import warnings
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr


def arviz() -> Any:
    """The ArviZ module, imported late because that is slow."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


@functools.cache
def diagnostics() -> Any:
    """ArviZ's ``ess`` and ``rhat`` on arrays. In 1.x they load in half the time without the plots."""
    if version("arviz").startswith("0."):
        return arviz()
    from arviz_stats.base import array_stats

    return array_stats


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """The groups in the container that the installed ArviZ takes."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def ess_and_r_hat(draws: np.ndarray) -> tuple[float, float, float]:
    """Bulk effective sample size, rank-normalised split R-hat and tail effective sample size of (chain, draw) values.

    They are NaN for a constant, and R-hat is for a single chain.
    """
    if np.ptp(draws) <= 1e-12 * np.abs(draws).max():
        return np.nan, np.nan, np.nan
    with np.errstate(all="ignore"):
        r_hat = float(diagnostics().rhat(draws)) if len(draws) > 1 else np.nan
        tail = float(diagnostics().ess(draws, method="tail", prob=(0.05, 0.95)))
        return float(diagnostics().ess(draws, method="bulk")), r_hat, tail
