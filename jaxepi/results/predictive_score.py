"""The result of ``Fit.log_predictive``."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.special

from jaxepi import report
from jaxepi.binding.population.held_out import HeldOut
from jaxepi.checks.fits import not_converged
from jaxepi.core.findings import Finding
from jaxepi.core.verdict import Verdict
from jaxepi.results.base import Result, findings_text

_FEWEST_EFFECTIVE_DRAWS = 10
"""With fewer, the Monte Carlo error of the log score is over 0.3, and it tends to be too low."""


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveScore(Result):
    """The log predictive density of held-out counts, where higher is better. ``Fit.log_predictive`` makes these.

    Each is ``log mean_draws p(counts | draw)``. As a number, the result is its ``total``.
    """

    _streams: dict[str, HeldOut]
    _verdict: Verdict

    @property
    def total(self) -> float:
        """Of all the new counts together: the score of leave-future-out cross-validation (Bürkner et al. 2020)."""
        return float(_log_mean(self._joint))

    @property
    def effective_draws(self) -> float:
        """How many draws the ``total`` rests on. Its Monte Carlo error is about one over the root of this."""
        return float(_effective_draws(self._joint))

    @property
    def summary(self) -> pd.DataFrame:
        """For each stream, its number of ``counts``, their ``joint`` score, and the sum of their ``pointwise`` ones."""
        by_stream = self.to_frame().groupby("series", sort=False)["log_predictive"]
        joint = {name: float(_log_mean(_over_counts(held_out))) for name, held_out in self._streams.items()}
        return pd.DataFrame({"counts": by_stream.size(), "joint": joint, "pointwise": by_stream.sum()}).rename_axis(
            "series"
        )

    def to_frame(self) -> pd.DataFrame:
        """Columns ``date,series,observed,log_predictive``, and any ``group``: each count by itself."""
        frames = []
        for name, (observed, log_probability, _) in self._streams.items():
            frame = observed.to_dataframe("observed").reset_index()
            frames.append(frame.assign(series=name, log_predictive=_log_mean(log_probability.values).ravel()))
        frame = pd.concat(frames).dropna(subset="observed").reset_index(drop=True)
        return frame[
            [column for column in ("date", "series", "observed", "log_predictive", "group") if column in frame]
        ]

    def plot(self) -> "report.Figure":
        """The new counts against their predictive distribution."""
        series = []
        for name, (observed, _, replicated) in self._streams.items():
            for group in observed["group"].values if "group" in observed.dims else [None]:
                chosen = {} if group is None else {"group": group}
                counts = observed.sel(chosen).dropna("date")
                if counts.size:
                    series.append(
                        report.Series(name, group, counts, replicated.sel(chosen).sel(date=counts["date"]).values)
                    )
        return report.plot_counts(series)

    def __float__(self) -> float:
        return self.total

    @cached_property
    def _joint(self) -> np.ndarray:
        return np.sum([_over_counts(held_out) for held_out in self._streams.values()], axis=0)

    def _found(self) -> Iterable[Finding]:
        yield from not_converged(self._verdict)
        if np.isfinite(self.total) and self.effective_draws < _FEWEST_EFFECTIVE_DRAWS:
            yield Finding(
                "few-draws",
                f"The joint score rests on about {self.effective_draws:.0f} of {len(self._joint):,} draws, so it is "
                "rough, and probably too low.",
                "Score fewer counts at a time, take more draws, or compare the pointwise scores.",
            )

    def _shown(self) -> tuple[str, pd.DataFrame, bool]:
        headline = f"The new counts have a joint log predictive density of {self.total:,.1f}."
        return f"{headline} {findings_text(self._warnings())}".strip(), self.summary, bool(self._warnings())


def _over_counts(held_out: HeldOut) -> np.ndarray:
    cells = held_out.log_probability.values
    return np.nansum(cells.reshape(len(cells), -1), axis=1)


def _log_mean(logs: np.ndarray) -> np.ndarray:
    return scipy.special.logsumexp(logs, axis=0) - np.log(len(logs))


def _effective_draws(logs: np.ndarray) -> np.ndarray:
    """Kish's, of the draws weighted by their probabilities."""
    with np.errstate(invalid="ignore"):
        return np.exp(2 * scipy.special.logsumexp(logs) - scipy.special.logsumexp(2 * logs))
