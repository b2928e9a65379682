"""Contacts from tables: daily logs, SocioPatterns lists, and line lists with ``infected_by``."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, announce, listing
from jaxepi.data.columns import names_in, times_in, without_footer
from jaxepi.data.contacts import Contacts, check_size
from jaxepi.data.dates import Dates, day_label
from jaxepi.data.groups import PERSON_NAMES, read_groups
from jaxepi.data.tables import Source, Table, plain_name, read_table

TIME_NAMES = ("time", "date", "day", "t")
_PAIR_NAMES = (("person_a", "person_b"), ("person_1", "person_2"), ("source", "target"), ("from", "to"), ("i", "j"))
_SECONDS_PER_RECORD = 20


def read_contacts(
    source: Source,
    *,
    groups: Any = None,
    start: Any = None,
    end: Any = None,
    days: int | None = None,
    origin: Any = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Contacts:
    """Read ``time,person_a,person_b[,weight]``, or a SocioPatterns list of ``t i j`` with t in seconds.

    A pair listed in both directions counts once. A pair's weights on one day add up; with no weights, it
    counts once however often it is listed. SocioPatterns records are summed into hours a day.

    Args:
        source: A file or data frame.
        groups: A table of ``person,group``, or a dict by person. Someone may be in several groups.
        start: The first date. On days that the log does not cover, no one meets anyone.
        end: The last date, which tracing takes as today.
        days: Cut the log short, or repeat it, to this many days.
        origin: For times in seconds, the date and time at which t is 0. By default, midnight of day 0.
        date_format: A ``strptime`` format.
        encoding: As for ``read_counts``, with ``sheet`` and ``decimal``.
    """
    table = read_table(source, encoding=encoding, sheet=sheet, decimal=decimal)
    time, pair, weighted = _columns(table)
    table, notes = without_footer(table, time)
    weight: Any
    if _in_seconds(table, time, origin):
        dates = _from_seconds(table.numbers(time), origin)
        weight = np.full(len(table.frame), _SECONDS_PER_RECORD / 3600)
        notes.append(
            f"Times are taken as seconds from {origin or 'midnight'}, and each row as 20 seconds. "
            "Weights are hours a day."
        )
    else:
        dates = times_in(table, time, date_format)
        weight = table.numbers(weighted) if weighted else None
    for row in np.flatnonzero(~(weight >= 0)) if weight is not None else ():
        raise InputError(f"{table.place(table.frame.index[row])}: the weight must be a number of 0 or more.")
    codes, people = pd.factorize(np.stack([names_in(table, column) for column in pair], axis=1).ravel())
    contacts = _merged(list(people), dates, codes.reshape(-1, 2), weight, notes)
    contacts = (contacts if days is None else contacts.repeated(days)).between(start, end)
    contacts = contacts if groups is None else contacts.with_groups(read_groups(groups, encoding=encoding))
    announce(contacts.notes)
    return contacts


def as_contacts(given: Any) -> Contacts:
    """``Contacts`` as they are, or from a path or data frame."""
    return given if isinstance(given, Contacts) else read_contacts(given)


def read_line_list(
    source: Source,
    *,
    days: int = 1,
    person_column: str | None = None,
    group_column: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Contacts:
    """A graph, the same every day, that joins each person to those in their ``infected_by`` column.

    Several names may stand in a cell, between commas or semicolons. A name that has no row is added, with a warning.
    """
    table = read_table(source, encoding=encoding, sheet=sheet)
    people = names_in(table, table.column(person_column) if person_column else table.column(*PERSON_NAMES))
    cells = table.frame[table.column("infected_by", "infector")]
    pairs = [
        (person, plain_name(other))
        for person, cell in zip(people, cells, strict=True)
        for other in re.split("[,;]", cell)
        if other.strip()
    ]
    index = {name: position for position, name in enumerate(dict.fromkeys([*people, *(other for _, other in pairs)]))}
    absent = list(index)[len(set(people)) :]
    notes = [f"These people infected others but have no row, and were added: {listing(absent, 6)}."] * bool(absent)
    codes = np.array([(index[a], index[b]) for a, b in pairs], int).reshape(-1, 2)
    contacts = _merged(list(index), Dates(np.zeros(len(codes), int), False), codes, None, notes).repeated(days)
    if group_column is not None:
        labels = table.frame[table.column(group_column)]
        contacts = contacts.with_groups(
            [(person, label) for person, label in zip(people, labels, strict=True) if label]
        )
    announce(contacts.notes)
    return contacts


def _columns(table: Table) -> tuple[str, list[str], str | None]:
    if len(table.columns) >= 3 and all(column.startswith("column ") for column in table.columns):
        return table.columns[0], table.columns[1:3], table.columns[3] if len(table.columns) == 4 else None
    pair = next((names for names in _PAIR_NAMES if table.find(names[0]) and table.find(names[1])), _PAIR_NAMES[0])
    return (
        table.column(*TIME_NAMES),
        list(map(table.column, pair)),
        table.find("weight", "duration", "hours", "minutes"),
    )


def _in_seconds(table: Table, time: str, origin: Any) -> bool:
    if origin is not None:
        return True
    if time not in ("column 1", "t") or not table.frame[time].str.fullmatch(r"\d+").all():
        return False
    seconds = table.numbers(time)
    return bool(np.ptp(seconds) > 0 and not np.any((seconds - seconds[0]) % _SECONDS_PER_RECORD))


def _from_seconds(seconds: np.ndarray, origin: Any) -> Dates:
    try:
        offset = 0.0 if origin is None else pd.Timestamp(origin).tz_localize(None).timestamp()
    except ValueError:
        raise InputError(f"--origin is a date and time such as '2010-12-06 13:00', not {origin!r}.") from None
    if np.isnan(seconds).any():
        raise InputError("A time in seconds is missing.")
    return Dates(((seconds + offset) // 86_400).astype(int), origin is not None or seconds.min() > 1e8)


def _merged(
    people: list[str], dates: Dates, pairs: np.ndarray, weight: np.ndarray | None, notes: list[str]
) -> Contacts:
    first_day, last_day = (int(dates.days.min()), int(dates.days.max())) if len(pairs) else (0, 0)
    check_size(len(people), last_day - first_day + 1)
    own = pairs[:, 0] == pairs[:, 1]
    if own.any():
        who = listing(
            (f"{people[pairs[row, 0]]} on {day_label(dates.days[row], dates.dated)}" for row in np.flatnonzero(own)), 4
        )
        notes.append(f"Meetings of people with themselves were left out: {who}.")
    frame = pd.DataFrame({"day": dates.days - first_day, "low": pairs.min(axis=1), "high": pairs.max(axis=1)})
    frame = frame.assign(upward=pairs[:, 0] < pairs[:, 1], weight=1.0 if weight is None else weight)[~own]
    directed = frame.groupby(["day", "low", "high", "upward"])["weight"].agg("max" if weight is None else "sum")
    merged = directed.groupby(level=[0, 1, 2]).max().reset_index()
    if len(merged) < len(directed):
        notes.append(
            f"{len(directed) - len(merged):,} meetings are listed in both directions, and count once, "
            "at the larger weight."
        )
    contacts = Contacts.from_arrays(
        people, last_day - first_day + 1, *(merged[name] for name in ("day", "low", "high", "weight"))
    )
    return replace(contacts, first_day=first_day, dated=dates.dated, notes=(*notes, *filter(None, [dates.note])))
