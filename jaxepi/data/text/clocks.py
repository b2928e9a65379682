"""Timestamps that are local midnights stored in UTC. East of Greenwich, those fall on the day before."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_TIME = re.compile(r"(?i)[t ](\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(z|utc|gmt|\+00(?::?00)?)?$")
_HOUR = 3600
_EUROPEAN_MIDNIGHT = 21 * _HOUR
_EASTERNMOST_MIDNIGHT = 10 * _HOUR


class Clock(NamedTuple):
    """Seconds into the day, for each timestamp, and whether they are known to be in UTC."""

    seconds: np.ndarray
    in_utc: bool


def clock_of(cells: Sequence[str]) -> Clock:
    """The times of day at the ends of some cells. One with no time, or in another zone, counts as midnight."""
    matches = [_TIME.search(cell) for cell in cells]
    seconds = [_HOUR * int(m[1]) + 60 * int(m[2]) + int(m[3] or 0) if m else 0 for m in matches]
    return Clock(np.array(seconds), any(match and match[4] for match in matches))


def days_early(clock: Clock) -> tuple[np.ndarray, str | None]:
    """1 for each timestamp that stands for the next day's midnight, and a note if any does or may.

    Midnights share one time of day, or two an hour apart where the clocks change.
    """
    times = np.unique(clock.seconds)
    none = np.zeros(len(clock.seconds), int)
    clocks_change = len(times) == 2 and times[1] - times[0] in (_HOUR, 23 * _HOUR)
    could_be_midnights = (len(times) == 1 or clocks_change) and not np.any(times % 900)
    if not could_be_midnights or times[-1] < _EASTERNMOST_MIDNIGHT:
        return none, None
    shown = f"{times[-1] // _HOUR:02}:{times[-1] % _HOUR // 60:02}"
    if times[-1] >= _EUROPEAN_MIDNIGHT and (clock.in_utc or clocks_change):
        note = f"Times of {shown} are taken as local midnights stored in the UTC time zone, and so as the next day."
        return (clock.seconds > 0).astype(int), note
    note = (
        f"The dates are taken as written, though their time is {shown} in the UTC time zone. If that is a local "
        "midnight, each is a day early: write them as local dates."
    )
    return none, note if clock.in_utc else None
