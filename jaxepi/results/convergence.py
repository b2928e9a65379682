"""Summaries of a posterior, and a verdict on whether to trust it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.binding.bound import scalar_draws
from jaxepi.core.verdict import LEAST_ESS, MOST_R_HAT, Verdict
from jaxepi.results.arviz_bridge import ess_and_r_hat

_MOST_UNFOLDED = 5


def summarise(posterior: xr.Dataset) -> pd.DataFrame:
    """A row for each scalar: mean, sd, the 5% and 95% quantiles, bulk ESS, R-hat and tail ESS."""
    rows = {
        label: (
            draws.mean(),
            draws.std(ddof=1) if draws.size > 1 else np.nan,
            *np.quantile(draws, [0.05, 0.95]),
            *ess_and_r_hat(draws),
        )
        for label, draws in scalar_draws(posterior)
    }
    columns = ["mean", "sd", "q5", "q95", "ess_bulk", "r_hat", "ess_tail"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")


def judge(summary: pd.DataFrame, stats: Mapping[str, np.ndarray]) -> Verdict:
    """Converged means R-hat at most 1.01, bulk and tail ESS at least 400, and no divergence (Vehtari et al. 2021)."""
    r_hat = float(summary["r_hat"].max())
    ess = float(summary["ess_bulk"].min())
    tail = float(summary["ess_tail"].min())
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
    elif tail < LEAST_ESS:
        problems.append(
            f"In the tails, which set the interval, the draws of {summary['ess_tail'].idxmin()} are worth only "
            f"{tail:.0f} independent ones ({LEAST_ESS} are needed). Take more draws."
        )
    if divergences:
        failed = f", {failures:,} of them where the model could not be computed" if failures else ""
        problems.append(
            f"{divergences:,} of {stats['diverging'].size:,} draws diverged{failed}, so part of the posterior may be "
            "missing. Use tighter priors or a shorter period."
        )
    return Verdict(tuple(problems), r_hat, ess, divergences, failures, tail)


def draws_table(posterior: xr.Dataset) -> pd.DataFrame:
    """Columns ``chain,draw``, then one for each scalar."""
    index = pd.MultiIndex.from_product(
        [range(posterior.sizes.get(dim, 0)) for dim in ("chain", "draw")], names=["chain", "draw"]
    )
    return pd.DataFrame({label: draws.ravel() for label, draws in scalar_draws(posterior)}, index).reset_index()


def folded(summary: pd.DataFrame, posterior: xr.Dataset) -> tuple[pd.DataFrame, str]:
    """The summary with only the first and the last two values of each long walk, and a sentence that says so."""
    walks = [
        x
        for x in posterior.data_vars.values()
        if x.ndim > 2 and str(x.dims[2]).endswith("_from") and x.shape[2] > _MOST_UNFOLDED
    ]
    middles = [label for walk in walks for label, _ in scalar_draws(walk[:1, :1, 1:-2].to_dataset())]
    names = " and ".join(str(walk.name) for walk in walks)
    return summary.drop(middles, errors="ignore"), (
        f"Of {names}, only the first and the last two steps are shown." if walks else ""
    )
