"""Take many series through a step together: those of a kind at once, and without one's failure losing the rest."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np

from jaxepi.core.errors import JaxepiError

Item = TypeVar("Item")
Result = TypeVar("Result")

Step = Callable[[list[Item]], Sequence[Result]]
"""From some items to a result for each. None depends on the other items."""


def by_kind(step: Step[Item, Result], items: Sequence[Item], kind: Callable[[Item], Hashable]) -> list[Result]:
    """The step on all the items of each kind at once, with the results in the items' order."""
    results: dict[int, Result] = {}
    for places in places_by_kind(items, kind):
        results.update(zip(places, step([items[place] for place in places]), strict=True))
    return [results[place] for place in range(len(items))]


def places_by_kind(items: Sequence[Item], kind: Callable[[Item], Hashable]) -> list[list[int]]:
    """Where the items of each kind stand."""
    places: dict[Hashable, list[int]] = {}
    for place, item in enumerate(items):
        places.setdefault(kind(item), []).append(place)
    return list(places.values())


def in_batches(items: Sequence[Item], most: int) -> list[list[Item]]:
    """As few batches as will do, of nearly one size."""
    count = -(-len(items) // most)
    return [list(items[index * len(items) // count : (index + 1) * len(items) // count]) for index in range(count)]


def surviving(step: Step[Item, Result], items: Sequence[Item]) -> list[Result | str]:
    """Each item's result, or the text of its error. A batch that fails is halved until the culprit is alone."""
    try:
        return list(step(list(items)))
    except (JaxepiError, np.linalg.LinAlgError) as error:
        if len(items) == 1:
            return [str(error)]
    half = len(items) // 2
    return [*surviving(step, items[:half]), *surviving(step, items[half:])]
