"""Measured rates against the confirmed cases."""

from collections.abc import Iterator

import numpy as np

from jaxepi.checks.trends import trend_of
from jaxepi.core.findings import Finding
from jaxepi.data.series.case_totals import Caseload

_WEEKS = 3
_FAR_FROM_ONE = 1.5
_FAR_FASTER = 3.0
_SURE = 4.0


def r_against_cases(load: Caseload, recent_r: float) -> Iterator[Finding]:
    """R that does not go with the way in which new cases have clearly gone for two weeks running."""
    days = 7 * _WEEKS
    if len(load.days) <= days:
        return
    new, removed = (np.diff(totals[-days - 1 :]) for totals in (load.infected + load.removed, load.removed))
    new = np.where(load.sound[-days - 1 : -1], new, np.nan).reshape(_WEEKS, 7)
    if np.isnan(new).all(axis=1).any():
        return
    weekly = 7 * np.nanmean(new, axis=1)
    trend = trend_of(np.arange(_WEEKS), weekly)
    direction = -int(np.sign(trend.log_change))
    stay = np.nansum(load.infected[-8:-1]) / max(np.nansum(removed[-7:]), 1)
    steady = np.all(direction * np.diff(weekly) < 0) and abs(weekly[0] - weekly[-1]) > _SURE * np.sqrt(
        weekly[0] + weekly[-1]
    )
    if not steady or abs(trend.log_change) < np.log(_FAR_FROM_ONE):
        return
    # At a steady R, cases cannot fall faster than they are removed.
    outruns_removal = -trend.log_change / (days - 7) * stay > _FAR_FASTER and recent_r > 1 / _FAR_FROM_ONE
    if not outruns_removal and not (recent_r > _FAR_FROM_ONE if direction > 0 else recent_r < 1 / _FAR_FROM_ONE):
        return
    cause = "too few recoveries are recorded" if direction > 0 else "a backlog of recoveries was recorded"
    yield Finding(
        "r-against-trend",
        f"The totals give an R that is far too {'high' if direction > 0 else 'low'}: weekly cases "
        f"{'fell' if direction > 0 else 'rose'} from {weekly[0]:,.0f} to {weekly[-1]:,.0f} in two weeks. At last "
        f"week's rate of removal a case would last {stay:,.0f} days; if that is wrong, {cause}.",
        "Leave the recoveries out, and give the mean time to recovery with --recovery-days.",
        "R",
    )
