"""When chains that have not converged are run again."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from jaxepi.core.verdict import LEAST_ESS, Verdict

Run = TypeVar("Run")

_FEWEST_USEFUL_DRAWS = 1.5 * LEAST_ESS
"""Fewer would hardly reach the effective sample size that a verdict asks for, however well they mixed."""


@dataclass(frozen=True)
class Outcome(Generic[Run]):
    """The last run, the verdict on it, and how many there were."""

    run: Run
    verdict: Verdict
    runs: int


@dataclass(frozen=True)
class RetryPolicy:
    """Try harder until the verdict holds, unless no further run could make it hold.

    Attributes:
        chains: One chain can never be judged.
        most_draws: The most that a run could keep, over all chains.
        most_runs: The first included.
        hopeless_r_hat: Chains that still disagree by this much after a second run will not meet in a third.
    """

    chains: int
    most_draws: float = math.inf
    most_runs: float = math.inf
    hopeless_r_hat: float = math.inf

    def until_converged(
        self, first: Run, judge: Callable[[Run], Verdict], again: Callable[[Run, Verdict], Run | None]
    ) -> Outcome[Run]:
        """``again`` makes a better run from the last and its verdict, or gives ``None`` if that would cost too much."""
        outcome = Outcome(first, judge(first), 1)
        while self.is_worth_another(outcome.verdict, outcome.runs):
            run = again(outcome.run, outcome.verdict)
            if run is None:
                break
            outcome = Outcome(run, judge(run), outcome.runs + 1)
        return outcome

    def is_worth_another(self, verdict: Verdict, runs: int) -> bool:
        """Given the verdict on the last of so many runs."""
        if verdict.converged or runs >= self.most_runs:
            return False
        stuck = runs > 1 and verdict.r_hat > self.hopeless_r_hat
        return self.chains > 1 and self.most_draws >= _FEWEST_USEFUL_DRAWS and not stuck
