"""Random contact graphs. All but ``random_daily`` are those of Han et al., and are the same every day."""

from collections.abc import Sequence

import numpy as np

from jaxepi.data.people.contacts import Contacts, check_size

SIZES = (40, 50, 52, 58)


def four_groups(sizes: Sequence[int] = SIZES, *, days: int, seed: int = 0) -> Contacts:
    """Their second data set: edges with chance 0.8 within groups and 0.25 between, but none from group 4 to 2 or 3."""
    chances = np.where(np.eye(4), 0.8, 0.25)
    chances[[1, 2, 3, 3], [3, 3, 1, 2]] = 0
    return _blocks(days, sizes, chances, np.random.default_rng(seed))


def dense(sizes: Sequence[int] = SIZES, *, days: int, seed: int = 0) -> Contacts:
    """Edges with a chance of 60% to 80% within each group, and 1.5% between groups."""
    random = np.random.default_rng(seed)
    return _blocks(days, sizes, np.where(np.eye(len(sizes)), random.uniform(0.6, 0.8, len(sizes)), 0.015), random)


def sparse(sizes: Sequence[int] = SIZES, *, days: int, seed: int = 0) -> Contacts:
    """Edges with a chance of 1.5%, within groups and between them."""
    return _blocks(days, sizes, np.full((len(sizes), len(sizes)), 0.015), np.random.default_rng(seed))


def tree(sizes: Sequence[int] = SIZES, *, days: int, seed: int = 0) -> Contacts:
    """Each group is a tree with 3 to 6 branches at each node. Edges between groups have a chance of 1.5%."""
    random, branches = np.random.default_rng(seed), []
    for root, size in zip(np.cumsum(sizes) - sizes, sizes, strict=True):
        parents = np.repeat(np.arange(size), random.integers(3, 7, size))[: size - 1]
        branches.append(root + np.stack([parents, np.arange(1, size)]))
    return _blocks(days, sizes, 0.015 * (1 - np.eye(len(sizes))), random, *branches)


def random_daily(people: int, *, days: int, contacts_per_day: float = 10, seed: int = 0) -> Contacts:
    """Each day, new pairs meet at random. People are numbered from 0."""
    check_size(people, days)
    random = np.random.default_rng(seed)
    pairs = round(people * contacts_per_day / 2) * (people > 1)
    first = random.integers(people, size=days * pairs, dtype=np.int32)
    second = (first + random.integers(1, max(people, 2), size=days * pairs, dtype=np.int32)) % np.int32(people)
    return Contacts.from_arrays(range(people), days, np.repeat(np.arange(days, dtype=np.int32), pairs), first, second)


def _blocks(
    days: int, sizes: Sequence[int], chances: np.ndarray, random: np.random.Generator, *more: np.ndarray
) -> Contacts:
    group = np.repeat(np.arange(len(sizes)), sizes)
    pairs = np.array(np.triu_indices(len(group), 1))
    first, second = np.hstack(
        [pairs[:, random.random(pairs.shape[1]) < chances[group[pairs[0]], group[pairs[1]]]], *more]
    )
    contacts = Contacts.from_arrays(range(len(group)), 1, 0 * first, first, second)
    return contacts.repeated(days).with_groups(dict(enumerate(group + 1)))
