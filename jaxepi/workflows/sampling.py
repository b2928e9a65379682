"""Draw from a posterior, trying harder by itself when the first run does not converge."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxepi.binding.bound import Bound
from jaxepi.core.arguments import checked_seed, whole_number
from jaxepi.core.errors import InputError
from jaxepi.core.verdict import Verdict
from jaxepi.inference.chains import Draws
from jaxepi.inference.posterior.laplace import sample_laplace
from jaxepi.inference.posterior.mode import Mode
from jaxepi.inference.posterior.numpyro_nuts import sample_with_numpyro
from jaxepi.inference.posterior.nuts import Nuts
from jaxepi.inference.posterior.target import Density
from jaxepi.models.density import LogDensity
from jaxepi.results.convergence import judge, summarise
from jaxepi.workflows.progress import progress_bar

METHODS = ("nuts", "numpyro", "laplace")
FINDING_MODE = "Compiling, and finding the mode"

_STRICTER_ACCEPTANCE = (0.95, 0.99, 0.997)
_MOST_ATTEMPTS = 4
_MOST_LEAPFROG_STEPS, _USUAL_UNKNOWNS = 4_000_000, 250
"""No further run starts if it would pass this many steps. A step of a larger model counts in proportion."""
_HOPELESS_R_HAT = 1.5


@dataclass(frozen=True)
class SamplerSettings:
    """The arguments of ``fit`` that control sampling."""

    method: str
    chains: int
    warmup: int
    draws: int
    target_accept: float
    seed: int
    progress: bool | None

    @staticmethod
    def checked(
        method: str, chains: Any, warmup: Any, draws: Any, seed: Any, progress: bool | None, target_accept: Any = 0.85
    ) -> "SamplerSettings":
        """From users' arguments, of which the caller has checked ``method``."""
        if not isinstance(target_accept, Real) or not 0 < float(target_accept) < 1:
            raise InputError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
        return SamplerSettings(
            method,
            whole_number("chains", chains, 1, 256),
            whole_number("warmup", warmup, 1, 100_000),
            whole_number("draws", draws, 10, 1_000_000),
            float(target_accept),
            checked_seed(seed),
            progress,
        )


class Sampled(NamedTuple):
    """Draws, the verdict on them, and how they were made."""

    draws: Draws
    verdict: Verdict
    description: str


class Assessor:
    """Gives the verdict on draws, and keeps what it made of the last. It waits for ``before`` first."""

    def __init__(self, bound: Bound, density: LogDensity, before: Callable[[], Any] = lambda: None) -> None:
        self.bound, self.density, self.before = bound, density, before

    def __call__(self, draws: Draws) -> Verdict:
        self.before()
        self.values = self.bound.values_at(self.density, draws.positions)
        self.posterior = self.bound.parameters(self.density, self.values, len(draws.positions))
        self.summary = summarise(self.posterior)
        return judge(self.summary, draws.stats)


def sample(density: Density, mode: Mode, settings: SamplerSettings, assess: Callable[[Draws], Verdict]) -> Sampled:
    """Sample by the chosen method. The last call of ``assess`` is on the draws returned."""
    if settings.method == "nuts":
        return _nuts_until_converged(density, mode, settings, assess)
    if settings.method == "laplace":
        draws = sample_laplace(density, mode, settings.chains * settings.draws, settings.seed)
        caveat = (
            "It is the Laplace approximation, a quick look that cannot be checked. Use method 'nuts' for decisions."
        )
        return Sampled(
            draws,
            replace(assess(draws), problems=(caveat,)),
            "Independent draws from the Laplace approximation.",
        )
    with progress_bar("Sampling", settings.chains * (settings.warmup + settings.draws), settings.progress) as advance:
        options = {name: getattr(settings, name) for name in ("chains", "warmup", "draws", "target_accept", "seed")}
        draws = sample_with_numpyro(density, mode, progress=advance, **options)
    return Sampled(draws, assess(draws), _describe("numpyro's", settings, settings.target_accept, 1))


def _nuts_until_converged(
    density: Density, mode: Mode, settings: SamplerSettings, assess: Callable[[Draws], Verdict]
) -> Sampled:
    """Divergences call for shorter steps, and slow mixing for longer chains. Earlier runs become warm-up."""
    nuts = Nuts(density, mode, settings.chains, settings.seed)
    target = settings.target_accept
    thin = 1
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        label = "Sampling" if attempt == 1 else f"Sampling again ({attempt})"
        with progress_bar(
            label, settings.chains * (settings.warmup + thin * settings.draws), settings.progress
        ) as advance:
            nuts.warm_up(settings.warmup, target, advance)
            draws = nuts.sample(settings.draws, advance, thin)
        verdict = assess(draws)
        description = _describe("blackjax's", settings, target, thin)
        step_cost = max(draws.positions.shape[-1] / _USUAL_UNKNOWNS, 1)
        costly = 2 * np.sum(draws.stats["n_steps"]) * step_cost > _MOST_LEAPFROG_STEPS
        hopeless = (
            settings.chains * settings.draws < 600
            or settings.chains == 1
            or (attempt > 1 and verdict.r_hat > _HOPELESS_R_HAT)
        )
        if verdict.converged or costly or hopeless:
            break
        if verdict.divergences:
            target = next((stricter for stricter in _STRICTER_ACCEPTANCE if stricter > target), target)
        if len(verdict.problems) > bool(verdict.divergences):
            thin *= 2
    retried = (
        f" This was run {attempt}; the earlier ones did not converge and served as warm-up." if attempt > 1 else ""
    )
    return Sampled(draws, verdict, description + retried)


def _describe(library: str, settings: SamplerSettings, target: float, thin: int) -> str:
    thinning = f", keeping one iteration in {thin}" if thin > 1 else ""
    return (
        f"{settings.chains} chains of {settings.draws:,} draws by {library} NUTS after {settings.warmup} of warm-up"
        f"{thinning}, at a target acceptance of {target:g}, with seed {settings.seed}."
    )
