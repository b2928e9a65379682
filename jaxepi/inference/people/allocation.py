"""Whom to test: problem 10 of Ubaru, Horesh and Cohen, and pools chosen by expected information.

The problem is to minimise ``sum((1 - w)**2 * (uncertainty**2 + risk**2)) + penalty * sum(w)`` over w in [0, 1]: what is
left untested, plus the cost of testing. It separates by person.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import entr

ByPerson = Float[np.ndarray, " person"]


def relaxed_allocation(risk: ByPerson, uncertainty: ByPerson, penalty: float) -> ByPerson:
    """The exact minimiser, ``w = 1 - penalty / (2 (uncertainty**2 + risk**2))`` or 0."""
    return np.clip(1 - penalty / np.maximum(2 * (np.square(uncertainty) + np.square(risk)), 1e-300), 0, 1)


def best(score: ByPerson, budget: int) -> Int[np.ndarray, " chosen"]:
    """The highest scores, best first. With ``uncertainty**2 + risk**2`` this solves the problem under a hard budget."""
    return np.argsort(-score, kind="stable")[:budget]


def split_budget(risk: ByPerson, uncertainty: ByPerson, budget: int, share: float) -> Int[np.ndarray, " chosen"]:
    """Spend a share of the budget on the highest risks, and the rest on the most uncertain of the others."""
    first = best(risk, round(share * budget))
    others = np.setdiff1d(np.arange(len(risk)), first)
    return np.concatenate([first, others[best(uncertainty[others], budget - len(first))]])


def left_untested(risk: ByPerson, uncertainty: ByPerson) -> Float[np.ndarray, " budget"]:
    """The objective under each hard budget from 0 to everyone."""
    return np.append(np.cumsum(np.sort(np.square(uncertainty) + np.square(risk)))[::-1], 0)


def information(detectable: np.ndarray, sensitivity: float, false_positive: float) -> np.ndarray:
    """The mutual information, in nats, between a test's result and whether its sample holds anything."""

    def entropy(chance: np.ndarray | float) -> np.ndarray:
        return entr(chance) + entr(1 - chance)

    positive = false_positive + (sensitivity - false_positive) * detectable
    return entropy(positive) - detectable * entropy(sensitivity) - (1 - detectable) * entropy(false_positive)


def choose_pools(
    risk: ByPerson, budget: int, sensitivity: float, false_positive: float, largest: int
) -> list[Int[np.ndarray, " member"]]:
    """From the highest risk down, make each of ``budget`` pools the size whose result tells most, up to ``largest``.

    That is the mutual information of the result with ``1 - product(1 - risk)``, the chance that the pool holds
    anything. It runs in NumPy, since the pools differ in size.

    >>> [len(pool) for pool in je.kernels.choose_pools(jnp.array([0.5, 0.2, 0.2, 0.2, 0.1]), 2, 0.9, 0.01, 8)]
    [1, 3]
    """
    risk = np.asarray(risk)
    order = np.argsort(-risk, kind="stable")
    pools = list[np.ndarray]()
    while len(pools) < budget and len(order):
        # Sizes stop where they would leave a test with no one to take it.
        detectable = 1 - np.cumprod(1 - risk[order[: min(largest, max(len(order) - budget + len(pools) + 1, 1))]])
        size = 1 + int(np.argmax(information(detectable, sensitivity, false_positive)))
        pools.append(order[:size])
        order = order[size:]
    return pools
