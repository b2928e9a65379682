"""The turning point, end date and final count of projected outbreaks, and those answers in words."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi.models.population.time_dependent_sir import MeasuredRates

_BEYOND = "past the horizon"


class Outlook(NamedTuple):
    """Days are counted from the first report. An answer that the horizon does not reach is infinite."""

    r: np.ndarray
    turning_point: np.ndarray
    end: np.ndarray
    final_count: np.ndarray
    contained: np.ndarray

    @staticmethod
    def of(reported: np.ndarray, course: MeasuredRates, population: float, least: float) -> "Outlook":
        """The outlook of one projection or many. An outbreak has ended below ``least`` infected, or at 0."""
        future, removed, beta, gamma = map(np.asarray, course)
        gone = (future < least) | (future <= 0)
        ended = gone.any(axis=-1)
        last = gone.argmax(axis=-1)
        past = np.broadcast_to(np.nan_to_num(reported[:-1]), (*future.shape[:-1], len(reported) - 1))
        peak = np.concatenate([past, np.where(np.cumsum(gone, axis=-1), 0, future)], axis=-1).argmax(axis=-1)
        # Without a population, a projection that has exploded turns only because it is kept finite.
        falling = (future[..., -1] < future[..., max(-8, -future.shape[-1])]) | ended
        falling &= np.max(np.where(np.cumsum(gone, axis=-1) > 1, 0, future + removed), axis=-1) < 1e29
        final = np.take_along_axis(future + removed, last[..., None], axis=-1)[..., 0]
        end = np.where(ended & falling, len(reported) - 1 + last, np.inf)
        if reported[-1] == 0:
            end = np.full_like(end, np.flatnonzero(reported > 0)[-1] + 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            r = np.where(
                beta[..., 0] > 0, beta[..., 0] * (1 - (future + removed)[..., 0] / population) / gamma[..., 0], 0
            )
        # An outbreak that turns only because the susceptible run out was not contained.
        ago = np.where(ended, last, future.shape[-1] - 1)[..., None] - np.arange(future.shape[-1])
        subcritical = np.sum((beta - gamma) * ((ago >= 0) & (ago < 14)), axis=-1) <= 0
        spared = np.where(ended, final, (future + removed)[..., -1]) < population / 2
        contained = falling & (np.isinf(population) | (spared & (subcritical | (reported[-1] == 0))))
        return Outlook(r, np.where(falling, peak, np.inf), end, np.where(np.isfinite(end), final, np.inf), contained)


def answers_table(point: Outlook, draws: Outlook, dates: np.ndarray) -> pd.DataFrame:
    """Each answer as text: the ridge estimate, and the Bayesian filters' median and 90% interval."""

    def date(day: float) -> str:
        return day_text(dates[int(day)])

    forms: dict[str, Any] = {
        "R for the next day": "{:.3g}".format,
        "turning point": date,
        "end date": date,
        "final count": "{:,.0f}".format,
    }
    rows = {}
    for (name, form), estimate, values in zip(forms.items(), point, draws, strict=False):
        numbers = [float(estimate), *np.quantile(values, [0.05, 0.5, 0.95], method="nearest")]
        rows[name] = [
            form(x) if np.isfinite(x) else "no removals" if name.startswith("R") else _BEYOND for x in numbers
        ]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["ridge", "q5", "median", "q95"]).rename_axis("answer")


def doubts_about(point: Outlook, draws: Outlook, infected: np.ndarray, recent_r: float) -> list[str]:
    """Signs that a projection is not to be relied on. ``infected`` is by draw and day from the last report."""
    doubts, share = [], float(np.mean(draws.contained))
    if (share < 0.25) if point.contained else (share > 0.75):
        doubts.append("The ridge and the Bayesian filters disagree on whether it is contained.")
    predicted = np.array([float(point.r), np.median(draws.r)])
    if np.isfinite(recent_r) and np.any(np.abs(np.log((predicted + 0.2) / (recent_r + 0.2))) > np.log(2)):
        doubts.append(
            f"The filters put R for the next day at {predicted[0]:.3g} (ridge) and {predicted[1]:.3g} (Bayesian), far "
            "from last week's. Try another --start, or --exclude any date whose totals jumped."
        )
    low, high = np.quantile(infected[:, : 14 + 1][:, -1], [0.05, 0.95])
    if high > 20 * max(low, 10):
        doubts.append(
            "The daily rates are too erratic to project: within two weeks, the infected could differ twentyfold."
        )
    return doubts


def day_text(time: Any) -> str:
    """A date or a day number in a sentence."""
    return f"day {time}" if isinstance(time, int | np.integer) else str(time)[:10]
