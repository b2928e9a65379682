"""Summaries of a posterior, and a verdict on whether to trust it."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.binding.bound import scalar_draws
from jaxepi.core.together import by_kind, in_batches
from jaxepi.core.verdict import LEAST_ESS, MOST_R_HAT, Verdict
from jaxepi.results.diagnostics import ess_and_r_hat

_MOST_UNFOLDED = 5
_DRAWS_AT_ONCE = 100_000
_COLUMNS = ["mean", "sd", "q5", "q95", "ess_bulk", "r_hat", "ess_tail"]


def summarise(posterior: xr.Dataset) -> pd.DataFrame:
    """A row for each scalar: mean, sd, the 5% and 95% quantiles, bulk ESS, R-hat and tail ESS."""
    return summarise_each([posterior])[0]


def summarise_each(posteriors: Sequence[xr.Dataset]) -> list[pd.DataFrame]:
    """The same for many series, whose scalars are taken along one axis."""
    scalars = [dict(scalar_draws(posterior)) for posterior in posteriors]
    rows = np.array(by_kind(_rows, [draws for own in scalars for draws in own.values()], np.shape))
    tables = np.split(rows.reshape(-1, len(_COLUMNS)), np.cumsum(list(map(len, scalars)))[:-1])
    return [
        pd.DataFrame(table, pd.Index(own, name="parameter"), _COLUMNS)
        for table, own in zip(tables, scalars, strict=True)
    ]


def _rows(scalars: list[np.ndarray]) -> list[np.ndarray]:
    rows = []
    for batch in in_batches(scalars, 1 + _DRAWS_AT_ONCE // scalars[0].size):
        draws = np.stack(batch, dtype=float)
        pooled = draws.reshape(len(draws), -1)
        sd = pooled.std(axis=1, ddof=1) if pooled.shape[1] > 1 else np.full(len(draws), np.nan)
        rows += [
            *np.stack([pooled.mean(axis=1), sd, *np.quantile(pooled, [0.05, 0.95], axis=1), *ess_and_r_hat(draws)], 1)
        ]
    return rows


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
