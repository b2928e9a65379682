"""A posterior against its prior."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxepi.binding.population.fitted import Fitted
from jaxepi.core.findings import Finding
from jaxepi.core.priors import prior_as_table
from jaxepi.core.words import describe
from jaxepi.models.parameters import Unknown, values_in

_FAR_TAIL = 1e-3
_NEAR_A_LIMIT = 0.05
_WIDTHS_FROM_A_LIMIT = 1.0


class _LogNormal(NamedTuple):
    """As SciPy's. It is the usual prior, and importing ``scipy.stats`` takes a second."""

    loc: np.ndarray
    scale: np.ndarray

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr(self._score(value))

    def sf(self, value: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr(-self._score(value))

    def pdf(self, value: np.ndarray) -> np.ndarray:
        return np.exp(-(self._score(value) ** 2) / 2) / (np.sqrt(2 * np.pi) * self.scale * value)

    def median(self) -> np.ndarray:
        return np.exp(self.loc)

    def support(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _score(self, value: np.ndarray) -> np.ndarray:
        return (np.log(value) - self.loc) / self.scale


_IN_SCIPY: dict[str, Callable[..., Any]] = {
    "Beta": lambda concentration1, concentration0: scipy.stats.beta(concentration1, concentration0),
    "Exponential": lambda rate: scipy.stats.expon(scale=1 / rate),
    "Gamma": lambda concentration, rate: scipy.stats.gamma(concentration, scale=1 / rate),
    "HalfCauchy": lambda scale: scipy.stats.halfcauchy(scale=scale),
    "HalfNormal": lambda scale: scipy.stats.halfnorm(scale=scale),
    "InverseGamma": lambda concentration, rate: scipy.stats.invgamma(concentration, scale=rate),
    "LogNormal": _LogNormal,
    "LogUniform": lambda low, high: scipy.stats.loguniform(low, high),
    "Normal": lambda loc, scale: scipy.stats.norm(loc, scale),
    "TruncatedNormal": lambda loc, scale, low=-np.inf, high=np.inf: scipy.stats.truncnorm(
        (low - loc) / scale, (high - loc) / scale, loc, scale
    ),
    "Uniform": lambda low, high: scipy.stats.uniform(low, high - low),
    "Weibull": lambda scale, concentration: scipy.stats.weibull_min(concentration, scale=scale),
}
"""SciPy gives these tails without compiling anything."""


def prior_conflict(fitted: Fitted) -> Iterator[Finding]:
    """Unknowns whose posterior median has under a thousandth of their prior beyond it, or is at its limit."""
    for unknown in values_in(fitted.bound.joint, Unknown):
        spec = prior_as_table(unknown.prior)
        # The prior of the first infected is made from the counts, and only says roughly where to look.
        if spec is None or unknown.name == "initial_factor":
            continue
        prior = _IN_SCIPY[spec.pop("distribution")](**{key: np.asarray(value) for key, value in spec.items()})
        median = np.median(fitted.latent[unknown.name], axis=0)
        above = prior.sf(median)
        below = prior.cdf(median)
        # A prior that is no thinner at 0 or 1 than in its middle allows for those; and little noise harms no answer.
        low, high = prior.support()
        as_thick = prior.pdf(median) >= prior.pdf(prior.median()) * (1 - 1e-9)
        above = np.where(as_thick & (high == 1), 1, above)
        below = np.where((as_thick & (low == 0)) | (unknown.precision_power < 0), 1, below)
        # Draws that are pressed against a limit would pass it if they could.
        width = _WIDTHS_FROM_A_LIMIT * np.std(fitted.latent[unknown.name], axis=0)
        above = np.where((high != 1) & (high - median < width) & (above < _NEAR_A_LIMIT), 0, above)
        below = np.where((low != 0) & (median - low < width) & (below < _NEAR_A_LIMIT), 0, below)
        tails = np.minimum(above, below).ravel()
        if tails.min() < _FAR_TAIL / tails.size:
            yield _conflict(fitted, unknown, int(np.argmin(tails)), median.ravel(), above.min() < below.min())


def _conflict(fitted: Fitted, unknown: Unknown, index: int, medians: np.ndarray, is_high: bool) -> Finding:
    groups, end = fitted.model.groups or (), "top" if is_high else "bottom"
    where = f" in {groups[index]}" if len(medians) == len(groups) > 1 else ""
    return Finding(
        "prior-conflict",
        f"The counts put {unknown.name}{where} at {medians[index]:.3g}, at the very {end} of its prior, "
        f"{describe(unknown.prior)}. The truth may be further out still, and other figures bent to make up "
        "for that.",
        "Widen that prior, unless you are sure of it.",
        unknown.name,
    )
