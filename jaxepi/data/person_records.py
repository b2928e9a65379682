"""Symptom diaries and test results, matched to the people and days of a contact log."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError, JaxepiWarning, listing, unknown_name
from jaxepi.core.person_parts import TEST_KINDS
from jaxepi.data.columns import without_footer
from jaxepi.data.contact_reader import PERSON_NAMES, TIME_NAMES, names_in, times_in
from jaxepi.data.contacts import Contacts
from jaxepi.data.dates import day_label
from jaxepi.data.numbers import is_missing
from jaxepi.data.tables import Source, Table, plain_name, read_table

_YES = {
    "1",
    "yes",
    "y",
    "true",
    "t",
    "x",
    "+",
    "pos",
    "positive",
    "detected",
    "present",
    "reactive",
    "ja",
    "oui",
    "si",
    "wahr",
}
_NO = {"0", "no", "n", "false", "f", "neg", "negative", "not detected", "undetected", "none detected", "absent"}
_NO |= {"non reactive", "nonreactive", "notdetected", "nein", "non", "falsch"}
_NEITHER = {"inconclusive", "indeterminate", "equivocal", "invalid", "void", "pending", "unclear", "not tested"}


@dataclass(frozen=True, eq=False, repr=False)
class Diaries:
    """Symptoms by (day, symptom, person): 1, 0, or -1 where unknown. ``read_diaries`` makes these."""

    contacts: Contacts
    names: tuple[str, ...]
    values: np.ndarray
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """Columns ``time,person``, then one for each symptom."""
        day, person = np.nonzero((self.values >= 0).any(axis=1))
        frame = pd.DataFrame(
            {"time": self.contacts.dates[day], "person": np.fromiter(self.contacts.people, object)[person]}
        )
        symptoms = pd.DataFrame(self.values[day, :, person], columns=list(self.names), dtype="Int8")
        return frame.join(symptoms.mask(symptoms < 0))

    def __repr__(self) -> str:
        return f"Diaries({listing(self.names)}: {np.sum((self.values >= 0).any(axis=1)):,} person-days)"


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """Test results in order of day. ``read_results`` makes these.

    Attributes:
        tests: A row for each test: ``day`` from 0, ``kind`` as a position in ``TEST_KINDS``, ``result`` (-1 if
            inconclusive), and the ``place`` in the file, for messages.
        members: A row for each ``person`` in each ``test``, both as positions.
        cleanings: The ``day`` and ``person`` (a place) of each cleaning.
    """

    contacts: Contacts
    tests: pd.DataFrame
    members: pd.DataFrame
    cleanings: pd.DataFrame
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """Columns ``time,person,pool,result,kind``, which ``read_results`` reads back."""
        names = np.fromiter(self.contacts.people, object)
        tests = self.tests.iloc[self.members["test"]]
        rows = {
            "time": self.contacts.dates[tests["day"]],
            "person": names[self.members["person"]],
            "pool": self.members["test"].to_numpy(),
        }
        rows |= {
            "result": np.array(["negative", "positive", "inconclusive"])[tests["result"]],
            "kind": np.array(TEST_KINDS)[tests["kind"]],
        }
        cleaned = {
            "time": self.contacts.dates[self.cleanings["day"]],
            "person": names[self.cleanings["person"]],
            "kind": "cleaning",
        }
        return (
            pd.concat([pd.DataFrame(rows), pd.DataFrame(cleaned)], ignore_index=True)
            if len(self.cleanings)
            else pd.DataFrame(rows)
        )

    def __repr__(self) -> str:
        return f"Results({len(self.tests):,} tests, {np.sum(self.tests['result'] == 1):,} positive)"


def read_diaries(source: Source, contacts: Contacts, *, date_format: str | None = None, **options: Any) -> Diaries:
    """Read ``time,person``, then a column for each symptom. An absent row or an empty cell is unknown, not "no"."""
    table, day, notes = _dated_table(source, contacts, date_format, options)
    who = table.column(*PERSON_NAMES)
    person = _people(table, who, contacts)
    names = [c for c in table.columns if c not in (who, table.column(*TIME_NAMES))]
    for name in [name for name in names if _is_free_text(table, name)]:
        notes.append(f"{table.name}: column {name!r} was left out, because none of its cells says yes or no.")
        names.remove(name)
    if not names:
        raise InputError(f"{table.name} has no column for a symptom. Use 1/0 or yes/no.")
    values = np.full((contacts.days, len(names), len(contacts.people)), -1, np.int8)
    for index, name in enumerate(names):
        answers = _answers(table, name)
        values[day[answers >= 0], index, person[answers >= 0]] = answers[answers >= 0]
        for row in np.flatnonzero((answers >= 0) & (values[day, index, person] != answers)):
            when = day_label(contacts.first_day + day[row], contacts.dated)
            raise InputError(
                f"{table.place(table.frame.index[row])}: {contacts.people[person[row]]} has both yes and no for "
                f"{name} on {when}."
            )
    if not np.any(values == 0):
        notes.append(
            "No symptom is ever recorded as absent. Empty cells and absent rows are unknown, "
            'so write "no" for healthy days.'
        )
    return Diaries(contacts, tuple(names), values, _announced(notes))


def read_results(source: Source, contacts: Contacts, *, date_format: str | None = None, **options: Any) -> Results:
    """Read ``time,person,group,result[,kind][,pool]``, where each row names a person or a group.

    A group is tested as one pool. So are people who share a time, a kind and a ``pool``. ``kind`` is infection
    (the default), recovery, surface or cleaning; the last two name a place in ``person``.
    """
    table, day, notes = _dated_table(source, contacts, date_format, options)

    def cells(*names: str) -> list[str]:
        column = table.find(*names)
        return [plain_name(cell) for cell in table.frame[column]] if column else [""] * len(day)

    result = _answers(table, table.column("result", "outcome"))
    kinds = [kind.casefold() or "infection" for kind in cells("kind")]
    tests: dict[Any, tuple[int, int, int, str, set[int]]] = {}
    cleanings = []
    for row, (person, group, pool) in enumerate(
        zip(cells(*PERSON_NAMES), cells("group", "household"), cells("pool"), strict=True)
    ):
        place = table.place(table.frame.index[row])
        group, pool = (pool, "") if pool and not person and not group else (group, pool)
        if bool(person) == bool(group):
            raise InputError(
                f"{place}: name either a person or a group{', not both' if person else '; this pool is empty'}."
            )
        if kinds[row] not in (*TEST_KINDS, "cleaning"):
            raise unknown_name("kind", kinds[row], (*TEST_KINDS, "cleaning"), place)
        known = contacts.positions if person else contacts.groups
        if (person or group) not in known:
            raise unknown_name("person" if person else "group", person or group, known, place)
        who = {contacts.positions[person]} if person else set(contacts.groups[group].tolist())
        if kinds[row] == "cleaning":
            cleanings += [(day[row], position) for position in who]
            continue
        test = tests.setdefault(
            (day[row], kinds[row], pool) if pool else row,
            (day[row], TEST_KINDS.index(kinds[row]), result[row], place, set()),
        )
        if test[2] != result[row]:
            raise InputError(f"{place}: the pool {pool!r} has a different result on {test[3]}.")
        test[4].update(who)
    ordered = sorted(tests.values(), key=lambda test: test[0])
    if unclear := [test[3] for test in ordered if test[2] < 0]:
        notes.append(f"{len(unclear):,} inconclusive or missing results carry no information ({listing(unclear, 3)}).")
    if not any(test[2] == 1 for test in ordered):
        notes.append("No test is positive, so the rates rest mostly on their priors.")
    frame = pd.DataFrame([test[:4] for test in ordered], columns=["day", "kind", "result", "place"]).astype(
        {"day": int, "kind": int, "result": int}
    )
    members = pd.DataFrame(
        [(index, person) for index, test in enumerate(ordered) for person in sorted(test[4])],
        columns=["test", "person"],
        dtype=int,
    )
    return Results(
        contacts, frame, members, pd.DataFrame(cleanings, columns=["day", "person"], dtype=int), _announced(notes)
    )


def _dated_table(
    source: Source, contacts: Contacts, date_format: str | None, options: dict[str, Any]
) -> tuple[Table, np.ndarray, list[str]]:
    table = read_table(source, **options)
    time = table.column(*TIME_NAMES)
    table, notes = without_footer(table, time)
    dates = times_in(table, time, date_format)
    day = dates.days - contacts.first_day
    for row in np.flatnonzero((day < 0) | (day >= contacts.days) | (dates.dated != contacts.dated)):
        raise InputError(
            f"{table.place(table.frame.index[row])}: {day_label(dates.days[row], dates.dated)} is outside the contact "
            f"log, {contacts.span}. Correct it, or repeat a short log with --days."
        )
    return table, day, notes


def _people(table: Table, column: str, contacts: Contacts) -> np.ndarray:
    names = names_in(table, column)
    positions = pd.Index(list(contacts.positions)).get_indexer(names)
    for row in np.flatnonzero(positions < 0):
        when = table.frame[table.column(*TIME_NAMES)].iloc[row]
        raise unknown_name(
            "person", names[row], contacts.positions, f"{table.place(table.frame.index[row])}, time {when}"
        )
    return positions


def _word(cell: str) -> str:
    return " ".join(plain_name(cell).casefold().replace("_", " ").replace("-", " ").split()).rstrip(".")


def _is_free_text(table: Table, column: str) -> bool:
    words = {_word(cell) for cell in table.frame[column].unique() if not is_missing(cell) and cell != "+"}
    return bool(words.difference(_NEITHER)) and words.isdisjoint({*_YES, *_NO})


def _answers(table: Table, column: str) -> np.ndarray:
    codes, distinct = pd.factorize(table.frame[column].to_numpy(object))
    words = [_word(cell) for cell in distinct]
    # Beside a plus, a minus is a result and not a missing value.
    answers = [
        0 if cell == "-" and "+" in distinct else 1 if word in _YES else 0 if word in _NO else -1
        for cell, word in zip(distinct, words, strict=True)
    ]
    for index, cell in enumerate(distinct):
        if answers[index] < 0 and not is_missing(cell) and words[index] not in _NEITHER:
            line = table.frame.index[np.argmax(codes == index)]
            raise InputError(
                f"{table.place(line)}, column {column!r}: {cell!r} is neither yes nor no. Use 1/0, "
                "yes/no or positive/negative."
            )
    return np.array(answers, np.int8)[codes]


def _announced(notes: list[str]) -> tuple[str, ...]:
    for note in notes:
        warnings.warn(note, JaxepiWarning, stacklevel=3)
    return tuple(notes)
