"""The two systems of numbered weeks. In both, week 1 is the one that holds 4 January."""

import datetime

SYSTEMS = {"iso": "ISO weeks, from Monday to Sunday", "mmwr": "MMWR weeks, from Sunday to Saturday"}


def day_in_week(year: int, week: int, system: str, day: int = 7) -> datetime.date | None:
    """The date of a week's ``day``, by default its last; ``None`` if the year has no such week."""
    if not 1 < year < 9999:
        return None
    first = _first_day(year, system) + datetime.timedelta(weeks=week - 1)
    return first + datetime.timedelta(days=day - 1) if week >= 1 and first < _first_day(year + 1, system) else None


def _first_day(year: int, system: str) -> datetime.date:
    fourth = datetime.date(year, 1, 4)
    days_into_week = (fourth.weekday() + (system == "mmwr")) % 7
    return fourth - datetime.timedelta(days=days_into_week)
