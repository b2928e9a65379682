"""The turning point, end date and final count of projected outbreaks, and those answers in words."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi.models.population.time_dependent_sir import Course

if TYPE_CHECKING:
    from jaxepi.workflows.response.track_result import Track

_BEYOND = "past the horizon"


class Outlook(NamedTuple):
    """Days are counted from the first report. An answer that the horizon does not reach is infinite."""

    r: np.ndarray
    turning_point: np.ndarray
    end: np.ndarray
    final_count: np.ndarray

    @staticmethod
    def of(reported: np.ndarray, course: Course, population: float, least: float) -> "Outlook":
        """The outlook of one projection or many. An outbreak has ended below ``least`` infected, or at 0."""
        future, removed, beta, gamma = map(np.asarray, course)
        gone = (future < least) | (future <= 0)
        ended, last = gone.any(axis=-1), gone.argmax(axis=-1)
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
        return Outlook(r, np.where(falling, peak, np.inf), end, np.where(np.isfinite(end), final, np.inf))


def answers_table(point: Outlook, draws: Outlook, dates: np.ndarray) -> pd.DataFrame:
    """Each answer as text: the ridge estimate, and the Bayesian filters' median and 90% interval."""

    def date(day: float) -> str:
        return _time_text(dates[int(day)])

    forms: dict[str, Any] = {
        "R on the last date": "{:.3g}".format,
        "turning point": date,
        "end date": date,
        "final count": "{:,.0f}".format,
    }
    rows = {}
    for (name, form), estimate, values in zip(forms.items(), point, draws, strict=True):
        numbers = [float(estimate), *np.quantile(values, [0.05, 0.5, 0.95], method="nearest")]
        rows[name] = [
            form(x) if np.isfinite(x) else "no removals" if name.startswith("R") else _BEYOND for x in numbers
        ]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["ridge", "5%", "median", "95%"]).rename_axis("answer")


def describe(track: "Track") -> str:
    """The outlook in a sentence or two."""
    if track.turning_point is None:
        outlook = "On present trends the outbreak is not contained: the infected are still rising at the horizon."
    else:
        outlook = f"On present trends the infected peak on {_time_text(track.turning_point)}"
        if track.end_date is None:
            outlook += ", and the outbreak ends past the horizon."
        else:
            outlook += (
                f", and the outbreak ends on {_time_text(track.end_date)} with {track.final_count:,.0f} "
                "confirmed cases."
            )
    return (
        f"{outlook} The infected are falling or gone at the horizon in {track.contained:.0%} of the Bayesian "
        "filters' draws."
    )


def _time_text(time: Any) -> str:
    return f"day {time}" if isinstance(time, int | np.integer) else str(time)[:10]
