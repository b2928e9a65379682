"""The interface of a sampler, and ours."""

import abc
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxepi.core.arguments import checked_seed, one_of, whole_number
from jaxepi.core.errors import InputError, NumericalError
from jaxepi.core.parts import checked_part
from jaxepi.core.progress import progress_bar
from jaxepi.core.verdict import SETTLED, Verdict
from jaxepi.inference.chains import Draws, Progress
from jaxepi.inference.posterior.laplace import sample_laplace
from jaxepi.inference.posterior.mode import Mode
from jaxepi.inference.posterior.numpyro_nuts import sample_with_numpyro
from jaxepi.inference.posterior.nuts import Nuts, prepare_nuts
from jaxepi.inference.posterior.target import Density, evaluated_at
from jaxepi.inference.posterior.whitening import identity
from jaxepi.inference.retries import RetryPolicy

_MOST_CHAINS, _MOST_WARMUP = 256, 100_000
_FEWEST_DRAWS, _MOST_DRAWS = 10, 1_000_000

_STRICTER_ACCEPTANCE = (0.95, 0.99, 0.997)
_MOST_RUNS = 4
_MOST_LEAPFROG_STEPS, _USUAL_UNKNOWNS = 4_000_000, 250
"""No further run starts if it would pass this many steps. A step of a larger model counts in proportion."""
_HOPELESS_R_HAT = 1.5


@dataclass(frozen=True, kw_only=True)
class SamplerSettings:
    """The arguments of ``fit`` that a sampler is given. ``judge`` gives the verdict on some draws."""

    chains: int
    warmup: int
    draws: int
    seed: int
    progress: bool | None
    target_accept: float = 0.85
    judge: Callable[[Draws], Verdict] = field(default=lambda draws: SETTLED, repr=False)

    def progress_bar(self, label: str, iterations: int) -> AbstractContextManager[Progress]:
        """Gives a function that advances a bar, over this many iterations in each chain."""
        return progress_bar(label, self.chains * iterations, self.progress)


def checked_settings(
    *, chains: Any, warmup: Any, draws: Any, seed: Any, progress: bool | None, target_accept: Any = 0.85
) -> SamplerSettings:
    """From users' arguments."""
    if not isinstance(target_accept, Real) or not 0 < float(target_accept) < 1:
        raise InputError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
    return SamplerSettings(
        chains=whole_number("chains", chains, 1, _MOST_CHAINS),
        warmup=whole_number("warmup", warmup, 1, _MOST_WARMUP),
        draws=whole_number("draws", draws, _FEWEST_DRAWS, _MOST_DRAWS),
        target_accept=float(target_accept),
        seed=checked_seed(seed),
        progress=progress,
    )


class Sampler(abc.ABC):
    """From a density and its mode to draws: the ``method`` of ``fit``. A subclass needs only ``sample``.

    Attributes:
        caveat: Why the draws cannot be trusted, which is then the whole verdict. R-hat cannot see the error of an
            approximation, so set this to ``None`` only for Markov chains that have the posterior as their target.
    """

    caveat: ClassVar[str | None] = (
        "Its sampler is taken as an approximation, whose error R-hat cannot show. Compare with method 'nuts', or if it "
        "is exact, give its class caveat = None."
    )

    @abc.abstractmethod
    def sample(self, density: Density, mode: Mode, settings: SamplerSettings) -> Draws:
        """Draws of the density's positions. It runs in float64."""

    def prepare(self, density: Density, settings: SamplerSettings) -> Callable[[], Any] | None:
        """Any work, such as compiling, that another thread can do while the mode is found."""
        return None


class BlackjaxNuts(Sampler):
    """Divergences call for shorter steps, and slow mixing for longer chains. Earlier runs become warm-up."""

    caveat = None

    def prepare(self, density: Density, settings: SamplerSettings) -> Callable[[], Any] | None:
        return prepare_nuts(density, identity(density), settings.chains)

    def sample(self, density: Density, mode: Mode, settings: SamplerSettings) -> Draws:
        nuts = Nuts(density, mode, settings.chains, settings.seed)

        def run(number: int, target: float, thin: int) -> _NutsRun:
            label = "Sampling" if number == 1 else f"Sampling again ({number})"
            with settings.progress_bar(label, settings.warmup + thin * settings.draws) as advance:
                nuts.warm_up(settings.warmup, target, advance)
                return _NutsRun(nuts.sample(settings.draws, advance, thin), number, target, thin)

        def again(last: _NutsRun, verdict: Verdict) -> _NutsRun | None:
            step_cost = max(last.draws.positions.shape[-1] / _USUAL_UNKNOWNS, 1)
            if 2 * np.sum(last.draws.stats["n_steps"]) * step_cost > _MOST_LEAPFROG_STEPS:
                return None
            target = last.target
            if verdict.divergences:
                target = next((stricter for stricter in _STRICTER_ACCEPTANCE if stricter > target), target)
            mixed_slowly = len(verdict.problems) > bool(verdict.divergences)
            return run(last.number + 1, target, 2 * last.thin if mixed_slowly else last.thin)

        policy = RetryPolicy(settings.chains, settings.chains * settings.draws, _MOST_RUNS, _HOPELESS_R_HAT)
        first = run(1, settings.target_accept, 1)
        last = policy.until_converged(first, lambda made: settings.judge(made.draws), again).run
        description = _nuts_in_words("blackjax's", settings, last.target, last.thin)
        if last.number > 1:
            description += f" This was run {last.number}; the earlier ones did not converge and served as warm-up."
        return last.draws._replace(description=description)


class _NutsRun(NamedTuple):
    draws: Draws
    number: int
    target: float
    thin: int


class NumpyroNuts(Sampler):
    """numpyro's NUTS, run once."""

    caveat = None

    def sample(self, density: Density, mode: Mode, settings: SamplerSettings) -> Draws:
        options = {name: getattr(settings, name) for name in ("chains", "warmup", "draws", "target_accept", "seed")}
        with settings.progress_bar("Sampling", settings.warmup + settings.draws) as advance:
            draws = sample_with_numpyro(density, mode, progress=advance, **options)
        return draws._replace(description=_nuts_in_words("numpyro's", settings, settings.target_accept, 1))


class Laplace(Sampler):
    """The normal approximation in white coordinates."""

    caveat = "It is the Laplace approximation, a quick look that cannot be checked. Use method 'nuts' for decisions."

    def sample(self, density: Density, mode: Mode, settings: SamplerSettings) -> Draws:
        draws = sample_laplace(density, mode, settings.chains * settings.draws, settings.seed)
        return draws._replace(description="Independent draws from the Laplace approximation.")


SAMPLERS: dict[str, Sampler] = {"nuts": BlackjaxNuts(), "numpyro": NumpyroNuts(), "laplace": Laplace()}


def as_sampler(method: Any) -> Sampler:
    """One of ours by its name, or a user's."""
    if isinstance(method, str):
        return SAMPLERS[one_of("method", method, tuple(SAMPLERS))]
    return checked_part(method, Sampler, "method")


class Sampled(NamedTuple):
    """Draws, and the verdict on them."""

    draws: Draws
    verdict: Verdict


def sample(sampler: Sampler, density: Density, mode: Mode, settings: SamplerSettings) -> Sampled:
    """Run a sampler, check what it gives, and judge that."""
    draws = _completed(sampler.sample(density, mode, settings), type(sampler).__name__, density, settings)
    verdict = settings.judge(draws)
    return Sampled(draws, verdict if sampler.caveat is None else replace(verdict, problems=(sampler.caveat,)))


def _completed(draws: Any, name: str, density: Density, settings: SamplerSettings) -> Draws:
    """In NumPy, with a description and each draw's log density."""
    if not isinstance(draws, Draws):
        raise InputError(f"{name}.sample must return Draws, and not {type(draws).__name__}.")
    positions = np.asarray(draws.positions, float)
    size = len(density.precision_powers)
    if positions.ndim != 3 or positions.shape[2] != size:
        raise InputError(f"{name}.sample must give positions of shape (chain, draw, {size}), not {positions.shape}.")
    stats = {key: np.asarray(values) for key, values in draws.stats.items()}
    for key, values in stats.items():
        if values.shape != positions.shape[:2]:
            raise InputError(f"{name}.sample must give {key} by chain and draw, not in shape {values.shape}.")
    if "lp" not in stats:
        stats["lp"] = evaluated_at(density, positions).value
    if not np.isfinite(stats["lp"]).all():
        raise NumericalError(
            f"{np.sum(~np.isfinite(stats['lp'])):,} of the draws of {name} are impossible in the model."
        )
    chains, length = positions.shape[:2]
    usual = f"{chains} chain(s) of {length:,} draws by {name}, with seed {settings.seed}."
    return Draws(positions, stats, draws.description or usual)


def _nuts_in_words(library: str, settings: SamplerSettings, target: float, thin: int) -> str:
    thinning = f", keeping one iteration in {thin}" if thin > 1 else ""
    return (
        f"{settings.chains} chains of {settings.draws:,} draws by {library} NUTS after {settings.warmup} of warm-up"
        f"{thinning}, at a target acceptance of {target:g}, with seed {settings.seed}."
    )
