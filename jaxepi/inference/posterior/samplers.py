"""The interface of a sampler, and ours."""

import abc
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxepi.core.arguments import one_of
from jaxepi.core.errors import InputError, NumericalError
from jaxepi.core.parts import checked_part
from jaxepi.core.verdict import Verdict
from jaxepi.inference.chains import Draws
from jaxepi.inference.posterior.chees import CheesChains
from jaxepi.inference.posterior.continuing import until_converged
from jaxepi.inference.posterior.laplace import sample_laplace
from jaxepi.inference.posterior.mode import Mode
from jaxepi.inference.posterior.numpyro_nuts import sample_with_numpyro
from jaxepi.inference.posterior.nuts import NUTS, Nuts
from jaxepi.inference.posterior.settings import SamplerSettings, judged
from jaxepi.inference.posterior.starts import around
from jaxepi.inference.posterior.target import GRADIENT_ALONE, Density, Prober, evaluated_at


class Sampler(abc.ABC):
    """From a density and its mode to draws: the ``method`` of ``fit``. A subclass needs only ``sample``.

    Attributes:
        caveat: Why the draws cannot be trusted, which is then the whole verdict. R-hat cannot see the error of an
            approximation, so set this to ``None`` only for Markov chains that have the posterior as their target.
        prober: The program that also serves the search for the mode.
    """

    caveat: ClassVar[str | None] = (
        "Its sampler is taken as an approximation, whose error R-hat cannot show. Compare with method 'nuts', or if it "
        "is exact, give its class caveat = None."
    )
    prober: ClassVar[Prober] = GRADIENT_ALONE

    @abc.abstractmethod
    def sample(self, density: Density, mode: Mode, settings: SamplerSettings) -> Draws:
        """Draws of the density's positions. It runs in float64."""

    def sample_each(
        self, densities: Sequence[Density], modes: Sequence[Mode], settings: Sequence[SamplerSettings]
    ) -> list[Draws]:
        """The same for many series of one shape, whose settings differ only in their judge. By default, in turn."""
        return list(map(self.sample, densities, modes, settings))


class _Continued(Sampler):
    """Markov chains that go on until their verdict holds."""

    caveat = None
    kernel: ClassVar[type[Nuts | CheesChains]]
    words: ClassVar[str]

    def sample(self, density: Density, mode: Mode, settings: SamplerSettings) -> Draws:
        return self.sample_each([density], [mode], [settings])[0]

    def sample_each(
        self, densities: Sequence[Density], modes: Sequence[Mode], settings: Sequence[SamplerSettings]
    ) -> list[Draws]:
        chains = self.kernel(densities, modes, settings[0].chains, settings[0].seed)
        return [run.draws._replace(description=run.in_words(self.words)) for run in until_converged(chains, settings)]


class BlackjaxNuts(_Continued):
    """blackjax's NUTS."""

    prober, kernel, words = NUTS, Nuts, "blackjax's NUTS"


class Chees(_Continued):
    """blackjax's ChEES (Hoffman, Radul and Sountsov 2021), whose chains all take as many steps as one another."""

    kernel, words = CheesChains, "blackjax's ChEES"


class NumpyroNuts(Sampler):
    """numpyro's NUTS, run once."""

    caveat = None

    def sample(self, density: Density, mode: Mode, settings: SamplerSettings) -> Draws:
        options = {name: getattr(settings, name) for name in ("chains", "warmup", "draws", "target_accept", "seed")}
        with settings.progress_bar("Sampling", settings.warmup + settings.draws) as advance:
            draws = sample_with_numpyro(density, mode, progress=advance, **options)
        return draws._replace(description=settings.in_words("numpyro's NUTS", settings.draws, settings.target_accept))


class Laplace(Sampler):
    """The normal approximation in white coordinates."""

    caveat = "It is the Laplace approximation, a quick look that cannot be checked. Use method 'nuts' for decisions."

    def sample(self, density: Density, mode: Mode, settings: SamplerSettings) -> Draws:
        draws = sample_laplace(around([density], [mode]), settings.chains * settings.draws, settings.seed)
        return draws._replace(description="Independent draws from the Laplace approximation.")


SAMPLERS: dict[str, Sampler] = {
    "nuts": BlackjaxNuts(),
    "numpyro": NumpyroNuts(),
    "laplace": Laplace(),
    "chees": Chees(),
}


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
    """``sample_each`` for one series."""
    return sample_each(sampler, [density], [mode], [settings])[0]


def sample_each(
    sampler: Sampler, densities: Sequence[Density], modes: Sequence[Mode], settings: Sequence[SamplerSettings]
) -> list[Sampled]:
    """Run a sampler, check what it gives, and judge that."""
    given = zip(sampler.sample_each(densities, modes, settings), densities, strict=True)
    draws = [_completed(own, type(sampler).__name__, density, settings[0]) for own, density in given]
    verdicts = judged(settings, draws)
    if sampler.caveat is not None:
        verdicts = [replace(verdict, problems=(sampler.caveat,)) for verdict in verdicts]
    return list(map(Sampled, draws, verdicts))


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
