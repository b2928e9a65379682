"""The one place that knows which ArviZ is installed: 0.x takes ``InferenceData``, 1.x a ``DataTree``."""

import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr


def arviz() -> Any:
    """The ArviZ module, imported late because that is slow."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """The groups in the container that the installed ArviZ takes."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))
