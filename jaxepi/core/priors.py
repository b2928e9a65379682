"""The priors that a model file can hold, as plain tables."""

import inspect
from typing import Any

import numpy as np
import numpyro.distributions as dist

FAMILIES = {
    "Beta": ("concentration1", "concentration0"),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "InverseGamma": ("concentration", "rate"),
    "LogNormal": ("loc", "scale"),
    "LogUniform": ("low", "high"),
    "Normal": ("loc", "scale"),
    "TruncatedNormal": ("loc", "scale", "low", "high"),
    "Uniform": ("low", "high"),
    "Weibull": ("scale", "concentration"),
}
_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)


def prior_as_table(prior: dist.Distribution) -> dict[str, Any] | None:
    """Its family, under ``"distribution"``, and its numbers; or ``None`` if it is of no family here."""
    core = prior.base_dist if isinstance(prior, dist.ExpandedDistribution) else prior
    family = type(core).__name__
    if isinstance(core, _TRUNCATED) and type(core.base_dist) is dist.Normal:
        family = "TruncatedNormal"
        accepted = inspect.signature(type(core).__init__).parameters
        values = {"loc": core.base_dist.loc, "scale": core.base_dist.scale}
        values |= {bound: getattr(core, bound) for bound in ("low", "high") if bound in accepted}
    elif family in FAMILIES and type(core) is getattr(dist, family):
        values = {name: getattr(core, name) for name in FAMILIES[family]}
    else:
        return None
    arrays = {name: np.broadcast_to(np.asarray(value, float), prior.batch_shape) for name, value in values.items()}
    finite = {name: array.tolist() for name, array in arrays.items() if np.isfinite(array).all()}
    return {"distribution": family} | finite


def family_of(prior: dist.Distribution) -> str:
    """Its name in numpyro."""
    return type(prior.base_dist if isinstance(prior, dist.ExpandedDistribution) else prior).__name__


def support_of(prior: dist.Distribution) -> tuple[Any, Any]:
    """The least and the most that it allows."""
    support = getattr(prior.support, "base_constraint", prior.support)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
