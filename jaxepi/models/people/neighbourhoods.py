"""Each person's meetings and tests over all days, for samplers that visit one person at a time."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from jaxepi.core.contact_arrays import DailyRows, Surroundings, rounded_up
from jaxepi.core.errors import InputError
from jaxepi.models.people.evidence import Evidence

MAX_ENTRIES = 100_000_000


class Neighbourhoods(eqx.Module):
    """Rows by person, where ``DailyRows`` has them by day.

    Attributes:
        meetings: Columns of person, day, other person, and a weight for each contagion. All that passes between
            two people on one day is one row. The last day has none, since nothing follows it.
        block: How many rows are read at a time, so that one busy person costs only their own rows.
        tests: One column: the tests that each person is in.
    """

    meetings: DailyRows
    tests: DailyRows
    block: int = eqx.field(static=True)

    @staticmethod
    def of(around: Surroundings, evidence: Evidence, channels: Sequence[str]) -> "Neighbourhoods":
        """From the daily arrays. ``channels`` has the channel of each contagion."""
        people, days = around.people, around.days
        if 2 * sum(int(np.sum(np.asarray(around.meetings[channel].count))) for channel in set(channels)) > MAX_ENTRIES:
            raise InputError(f"Gibbs sampling takes {MAX_ENTRIES // 2:,} meetings at most. Use the mean-field method.")
        keys = [np.zeros(0, np.int64)]
        weights = [np.zeros(0, np.float32)]
        kinds = [np.zeros(0, np.int8)]
        names = sorted(set(channels))
        for kind, channel in enumerate(names):
            rows = around.meetings[channel]
            for day, (start, count) in enumerate(
                zip(np.asarray(rows.start)[:-1], np.asarray(rows.count), strict=False)
            ):
                first, second, weight = (column[start : start + count] for column in rows.columns)
                if around.present is not None:
                    here = np.asarray(around.present)[day]
                    weight = weight * here[first] * here[second]
                for one, other in ((first, second), (second, first)):
                    keys.append((one.astype(np.int64) * days + day) * people + other)
                    weights.append(weight)
                    kinds.append(np.full(count, kind, np.int8))
        distinct, row = np.unique(np.concatenate(keys), return_inverse=True)
        weight, kind_of = np.concatenate(weights), np.concatenate(kinds)
        by_channel = [
            np.bincount(row, weight * (kind_of == names.index(c)), len(distinct)).astype(np.float32) for c in channels
        ]
        person, day_of, other = (part.astype(np.int32) for part in np.unravel_index(distinct, (people, days, people)))
        member, test, _ = (
            column[: np.sum(np.asarray(evidence.memberships.count))] for column in evidence.memberships.columns
        )
        order = np.argsort(member, kind="stable")
        meetings = _by_person((person, day_of, other, *by_channel), person, people)
        block = min(2 ** int(np.ceil(np.log2(max(len(person) / people / 4, 16)))), 1024)
        # Blocks are read whole, so the last must not run off the end.
        padded = tuple(
            np.pad(column[: len(person)], (0, rounded_up(len(person) + block) - len(person)))
            for column in meetings.columns
        )
        return Neighbourhoods(
            DailyRows(padded, meetings.start, meetings.count, 0), _by_person((test[order],), member, people), block
        )


def _by_person(columns: tuple[np.ndarray, ...], person: np.ndarray, people: int) -> DailyRows:
    count = np.bincount(person, minlength=people)
    return DailyRows.of(columns, np.cumsum(count) - count, count)
