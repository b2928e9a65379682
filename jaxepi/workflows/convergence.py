"""Summaries of a posterior, and a verdict on whether to trust it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.workflows.arviz_bridge import ess_and_r_hat

MOST_R_HAT = 1.01
LEAST_ESS = 400


@dataclass(frozen=True)
class Verdict:
    """Whether a fit converged. ``str`` gives it in plain words.

    Attributes:
        problems: Each reason not to trust the draws; none if the fit converged.
        r_hat: The largest R-hat of any parameter.
        ess_bulk: The least bulk effective sample size.
        divergences: How many draws followed a divergent trajectory.
        failures: How many draws followed a proposal at which the model could not be computed.
    """

    problems: tuple[str, ...]
    r_hat: float
    ess_bulk: float
    divergences: int = 0
    failures: int = 0

    @property
    def converged(self) -> bool:
        """Whether there is no problem."""
        return not self.problems

    def __str__(self) -> str:
        if self.converged and np.isnan(self.r_hat):
            return "The estimate settled."
        if self.converged:
            return (
                f"The fit converged: R-hat is at most {self.r_hat:.3f}, the effective sample size is at least "
                f"{self.ess_bulk:,.0f}, and no draw diverged."
            )
        return " ".join(["The fit did not converge, so do not rely on its numbers.", *self.problems])


def scalar_draws(draws: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar's label, such as ``beta[2020-09-01]``, and its (chain, draw) values."""
    for name, variable in draws.data_vars.items():
        axes = [_label_texts(variable[dim].values) for dim in variable.dims[2:]]
        values = variable.values
        for index in np.ndindex(variable.shape[2:]):
            position = ", ".join(axis[at] for axis, at in zip(axes, index, strict=True))
            yield f"{name}[{position}]" if index else str(name), values[(slice(None), slice(None), *index)]


def summarise(posterior: xr.Dataset) -> pd.DataFrame:
    """A row for each scalar: mean, sd, the 5% and 95% quantiles, bulk ESS and R-hat."""
    rows = {
        label: (
            draws.mean(),
            draws.std(ddof=1) if draws.size > 1 else np.nan,
            *np.quantile(draws, [0.05, 0.95]),
            *ess_and_r_hat(draws),
        )
        for label, draws in scalar_draws(posterior)
    }
    columns = ["mean", "sd", "q5", "q95", "ess_bulk", "r_hat"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")


def judge(summary: pd.DataFrame, stats: dict[str, np.ndarray]) -> Verdict:
    """Converged means R-hat at most 1.01, bulk ESS at least 400 and no divergence (Vehtari et al. 2021)."""
    r_hat, ess = float(summary["r_hat"].max()), float(summary["ess_bulk"].min())
    divergences, failures = (int(np.sum(stats.get(name, 0))) for name in ("diverging", "failed"))
    problems = []
    if np.isnan(r_hat):
        problems.append("There are no two moving chains to compare. Run four chains.")
    if r_hat > MOST_R_HAT:
        problems.append(
            f"The chains disagree about {summary['r_hat'].idxmax()} (R-hat {r_hat:.3f}, above {MOST_R_HAT}). "
            "Take more draws, or fix a parameter that the data cannot pin down."
        )
    if ess < LEAST_ESS:
        problems.append(
            f"The draws of {summary['ess_bulk'].idxmin()} are worth only {ess:.0f} independent ones "
            f"({LEAST_ESS} are needed). Take more draws."
        )
    if divergences:
        failed = f", {failures:,} of them where the model could not be computed" if failures else ""
        problems.append(
            f"{divergences:,} of {stats['diverging'].size:,} draws diverged{failed}, so part of the posterior may be "
            "missing. Use tighter priors or a shorter period."
        )
    return Verdict(tuple(problems), r_hat, ess, divergences, failures)


def _label_texts(labels: np.ndarray) -> list[str]:
    return [str(label) for label in (labels.astype("datetime64[D]") if labels.dtype.kind == "M" else labels)]
