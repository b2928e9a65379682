"""What a sampler is told."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

from jaxepi.compilation.devices import side_by_side
from jaxepi.core.arguments import checked_seed, whole_number
from jaxepi.core.errors import InputError
from jaxepi.core.progress import progress_bar
from jaxepi.core.verdict import SETTLED, Verdict
from jaxepi.inference.chains import Draws, Progress

_MOST_CHAINS, _MOST_CHAINS_SIDE_BY_SIDE = 256, 65_536
_MOST_WARMUP = 100_000
_FEWEST_DRAWS, _USUAL_DRAWS, _MOST_DRAWS = 10, 1000, 1_000_000
SHORT_WARMUP = 150
"""Enough for the small models that are fitted many times over."""


class Judge:
    """Called with draws, it gives the verdict on them. This one finds no fault."""

    def __call__(self, draws: Draws) -> Verdict:
        return self.each([self], [draws])[0]

    @classmethod
    def each(cls, judges: Sequence[Self], draws: Sequence[Draws]) -> list[Verdict]:
        """The verdicts of many series' judges at once."""
        return [SETTLED] * len(judges)


@dataclass(frozen=True, kw_only=True)
class SamplerSettings:
    """The arguments of ``fit`` that a sampler is given. ``judge`` gives the verdict on some draws.

    If it ``stops_early``, fewer ``draws`` will do once the verdict holds.
    """

    chains: int
    warmup: int
    draws: int
    seed: int
    progress: bool | None
    target_accept: float = 0.85
    stops_early: bool = False
    judge: Judge = field(default=Judge(), repr=False)

    def progress_bar(self, label: str, iterations: int) -> AbstractContextManager[Progress]:
        """Gives a function that advances a bar, over this many iterations in each chain."""
        return progress_bar(label, self.chains * iterations, self.progress)

    def stopping_early(self) -> Self:
        """For one of many fits: the verdict ends it, and its warm-up is short."""
        return replace(self, stops_early=True, warmup=min(self.warmup, SHORT_WARMUP))

    def in_words(self, method: str, draws: int, target_accept: float, thin: int = 1) -> str:
        """How Hamiltonian chains were run."""
        thinning = f", keeping one iteration in {thin}" if thin > 1 else ""
        return (
            f"{self.chains} chains of {draws:,} draws by {method} after {self.warmup} of warm-up{thinning}, at a "
            f"target acceptance of {target_accept:g}, with seed {self.seed}."
        )


def checked_settings(
    *, chains: Any, warmup: Any, draws: Any, seed: Any, progress: bool | None, target_accept: Any = 0.85
) -> SamplerSettings:
    """From users' arguments."""
    if not isinstance(target_accept, Real) or not 0 < float(target_accept) < 1:
        raise InputError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
    if isinstance(draws, str) and draws != "auto":
        raise InputError(f"draws must be a whole number or 'auto', not {draws!r}.")
    stops_early = isinstance(draws, str)
    return SamplerSettings(
        chains=checked_chains(chains),
        warmup=whole_number("warmup", warmup, 1, _MOST_WARMUP),
        draws=_USUAL_DRAWS if stops_early else whole_number("draws", draws, _FEWEST_DRAWS, _MOST_DRAWS),
        stops_early=stops_early,
        target_accept=float(target_accept),
        seed=checked_seed(seed),
        progress=progress,
    )


def checked_chains(chains: Any) -> int:
    """An accelerator takes far more than a CPU."""
    return whole_number("chains", chains, 1, _MOST_CHAINS_SIDE_BY_SIDE if side_by_side() else _MOST_CHAINS)


def judged(settings: Sequence[SamplerSettings], draws: Sequence[Draws]) -> list[Verdict]:
    """The verdict on each series' draws, by its own judge."""
    return settings[0].judge.each([own.judge for own in settings], draws)
