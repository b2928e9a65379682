"""Clusters: the pairs and small groups who meet again and again, and so must be reasoned about together."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxepi.core.contact_arrays import DailyRows, Surroundings, rounded_up
from jaxepi.core.disease import Disease
from jaxepi.core.person_parts import venue_of
from jaxepi.models.flows import Rates, peak_hazard
from jaxepi.models.people.chains import contagions, has_one_way_in

LARGEST = 8

_WORK_ON_PAIRS, _WORK_ON_GROUPS = 3e8, 1e8
"""Multiplications in one pass over the clusters. Together they take about a second."""
_LEAST_HAZARD = 0.05
"""Over the whole log, below which two people are not worth a place in one cluster."""
_PAIRS_ANYWAY, _CLOSED = 128, 0.6


class Clusters(eqx.Module):
    """Clusters of one size. Spare places hold person 0, with no meetings.

    Attributes:
        weights: For each venue, that of each pair of places, in the order of ``itertools.combinations``.
    """

    members: Int[ArrayLike, "place cluster"]
    weights: Mapping[str, Float[ArrayLike, "day pair cluster"]]


class Clustered(eqx.Module):
    """A log as clusters and the ``rest`` of its meetings. ``counts`` are of groups, pairs, and pairs left out."""

    clusters: tuple[Clusters, ...]
    rest: Surroundings
    counts: Int[ArrayLike, " 3"]


class Ties(NamedTuple):
    """The pairs who meet more than once, closest first, with their total hazard."""

    low: Int[np.ndarray, " tie"]
    high: Int[np.ndarray, " tie"]
    hazard: Float[np.ndarray, " tie"]


class _Listed(NamedTuple):
    day: np.ndarray
    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray


def ties_of(disease: Disease, rates: Rates, around: Surroundings) -> Ties:
    """From the listed meetings. Crowds are left out."""
    keys = [np.zeros(0, np.int64)]
    hazards = [np.zeros(0)]
    for flow in contagions(disease):
        listed = _listed(around, venue_of(flow))
        keys.append(listed.low.astype(np.int64) * around.people + listed.high)
        hazards.append(listed.weight * float(np.mean(peak_hazard(flow, rates))))
    pairs, pair_of, times = np.unique(np.concatenate(keys), return_inverse=True, return_counts=True)
    hazard = np.bincount(pair_of, np.concatenate(hazards), len(pairs))
    order = np.argsort(-hazard, kind="stable")
    order = order[(times[order] > 1) & (hazard[order] > 0)]
    return Ties(*np.divmod(pairs[order], around.people), hazard[order])


def close_groups(ties: Ties, largest: int, least_hazard: float) -> list[list[int]]:
    """Disjoint groups, made by joining the closest ties first for as long as no group outgrows ``largest``."""
    group_of: dict[int, list[int]] = {}
    close = ties.hazard >= least_hazard
    for low, high in zip(ties.low[close].tolist(), ties.high[close].tolist(), strict=True):
        one = group_of.get(low, [low])
        other = group_of.get(high, [high])
        if one is not other and len(one) + len(other) <= largest:
            group_of |= dict.fromkeys(joined := one + other, joined)
    return [group for person, group in group_of.items() if person == group[0]]


def clustered(disease: Disease, rates: Rates, around: Surroundings) -> Clustered:
    """The largest groups that the work allows, and then the closest pairs."""
    ties = ties_of(disease, rates, around)
    if not has_one_way_in(disease) or around.places is not None:
        return Clustered((), around, np.array([0, 0, len(ties.low)]))

    def work(size: int) -> float:
        return around.days * size * (len(disease.compartments) + 1.0) ** (size + 1)

    tied = len(np.union1d(ties.low, ties.high))
    largest = max(
        (size for size in range(3, LARGEST + 1) if max(tied / size, 1) * work(size) <= _WORK_ON_GROUPS), default=0
    )
    groups = [group for group in close_groups(ties, largest, _LEAST_HAZARD) if len(group) > 2] if largest else []
    groups = _mostly_closed(groups, ties, around.people)
    label = _labels(groups, around.people)
    apart = label[ties.low] != label[ties.high]
    across = np.column_stack([ties.low, ties.high])[apart]
    worthy = max(np.sum(ties.hazard[apart] >= _LEAST_HAZARD), _PAIRS_ANYWAY)
    pairs = across[: min(int(_WORK_ON_PAIRS / work(2)), worthy)].tolist()
    left, clusters = {venue: _listed(around, venue) for venue in around.meetings}, []
    for sets in filter(None, (groups, pairs)):
        found, left = _drawn_out(sets, left, around)
        clusters.append(found)
    meetings = {venue: DailyRows.by_day(listed[1:], listed.day, around.days) for venue, listed in left.items()}
    counts = np.array([len(groups), len(pairs), len(across) - len(pairs)])
    return Clustered(tuple(clusters), replace(around, meetings=meetings), counts)


def _mostly_closed(groups: list[list[int]], ties: Ties, people: int) -> list[list[int]]:
    """Those that hold most of their members' chances to infect, as homes do. Others gain little on their pairs."""
    label = _labels(groups, people)
    chance = -np.expm1(-ties.hazard)
    own = np.append(label[ties.low], label[ties.high])
    inside = np.tile(label[ties.low] == label[ties.high], 2)
    surplus = np.bincount(own[own >= 0], (np.tile(chance, 2) * (inside - _CLOSED))[own >= 0], len(groups))
    return [group for group, extra in zip(groups, surplus, strict=True) if extra > 0]


def _labels(groups: list[list[int]], people: int) -> np.ndarray:
    """Each person's group, or a negative number of their own."""
    label = -1 - np.arange(people)
    for number, group in enumerate(groups):
        label[group] = number
    return label


def _listed(around: Surroundings, venue: str) -> _Listed:
    days = [around.pairs_on(venue, day) for day in range(around.days)]
    first, second, weight = map(np.concatenate, zip(*days, strict=True))
    day = np.repeat(np.arange(around.days), [len(rows[0]) for rows in days])
    return _Listed(day, np.minimum(first, second), np.maximum(first, second), weight)


def _drawn_out(
    sets: list[list[int]], meetings: dict[str, _Listed], around: Surroundings
) -> tuple[Clusters, dict[str, _Listed]]:
    """Clusters of these people with all their meetings, and the meetings that are left."""
    size = max(map(len, sets))
    count = len(sets) if len(sets) < 8 else rounded_up(len(sets))
    members = np.full((size, count), -1)
    members[:, : len(sets)] = np.transpose([[*group, *[-1] * (size - len(group))] for group in sets])
    ends = np.sort(members[list(itertools.combinations(range(size), 2)), :], axis=1)
    keys = np.where(ends[:, 0] < 0, -1, ends[:, 0] * around.people + ends[:, 1]).ravel()
    order, weights, left = np.argsort(keys), {}, {}
    for venue, listed in meetings.items():
        key = listed.low.astype(np.int64) * around.people + listed.high
        cell = order[np.searchsorted(keys, key, sorter=order).clip(max=len(keys) - 1)]
        inside = keys[cell] == key
        totals = np.bincount(
            listed.day[inside] * len(keys) + cell[inside], listed.weight[inside], around.days * len(keys)
        )
        weights[venue] = totals.astype(np.float32).reshape(around.days, -1, count)
        left[venue] = _Listed(*(column[~inside] for column in listed))
    return Clusters(members.clip(0).astype(np.int32), weights), left
