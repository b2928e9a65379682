"""``optimise``: the best values of a model's unknowns."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxepi.binding.numbers import known_numbers
from jaxepi.binding.population.alignment import Data
from jaxepi.binding.population.arviz_groups import sampled_values
from jaxepi.binding.population.engines.base import Engine, log_likelihood_at
from jaxepi.binding.population.engines.lookup import as_engine, bind_for
from jaxepi.binding.population.engines.ode import STEPS_UNCHECKED
from jaxepi.binding.population.fitted import Fitted
from jaxepi.binding.population.layout import BoundPopulation
from jaxepi.binding.population.model import Model
from jaxepi.binding.population.preflight import try_prior
from jaxepi.binding.unknowns import check_unknowns
from jaxepi.compilation.devices import where_it_pays
from jaxepi.compilation.programs import program
from jaxepi.core import arguments
from jaxepi.core.errors import InputError, NumericalError, listing, unknown_name
from jaxepi.core.findings import announce
from jaxepi.core.keys import Purpose, as_key, key_from
from jaxepi.core.priors import prior_as_table
from jaxepi.inference.posterior.fish_school import fish_school_search
from jaxepi.inference.posterior.profiles import Point, Profiler
from jaxepi.inference.posterior.settings import SamplerSettings
from jaxepi.models.density import LogDensity, log_density_of, unconstrain_draws
from jaxepi.models.parameters import OF_A_STANDARD_DEVIATION, Unknown, values_in
from jaxepi.models.population.joint import JointModel
from jaxepi.models.site_values import prior_positions_of
from jaxepi.results.estimates import Estimate

_SEARCH_BOX = [0.005, 0.995]
"""The quantiles of the priors within which the fish school swims."""


def optimise(
    model: Model,
    data: Data,
    *,
    engine: str | Engine = "ode",
    method: str = "gradient",
    particles: int | None = None,
    prior: bool = True,
    profile: str | Sequence[str] | Mapping[str, Sequence[float]] = (),
    seed: int = 0,
    progress: bool | None = None,
) -> Estimate:
    """Find the posterior's mode, or without the ``prior`` the maximum likelihood.

    For the mode, an unknown whose prior is not uniform is taken on the scale on which it is sampled,
    such as its logarithm.

    Args:
        model: The model, with priors for what is unknown.
        data: As for ``fit``.
        engine: ``"ode"``, ``"ukf"`` or ``"particle"``. The last starts from the mode under one of the others, and
            follows the particle filter's gradient, so its result has Monte Carlo error.
        method: ``"gradient"`` climbs from four starts. ``"fish_school"`` is the search of Tan et al., within
            the priors' central 99%; it suits a handful of unknowns and no random walk.
        particles: For the particle engine. By default 1,000.
        prior: If false, priors give only the unknowns' limits and where to start looking. The steps of a walk and other
            latent values keep their density, so their spread must be given.
        profile: Unknowns along which to maximise over all the others, each for as far as that takes to fall, or at
            values given by name. The result then has their ``profile`` and intervals.
        seed: The same seed gives the same result.
        progress: Whether to show a progress bar.
    """
    chosen = as_engine(engine, particles)
    settings = SamplerSettings(chains=1, warmup=0, draws=1, seed=arguments.checked_seed(seed), progress=progress)
    by_fish = arguments.one_of("method", method, ("gradient", "fish_school")) == "fish_school"
    if by_fish and chosen.noisy_likelihood:
        raise InputError("The fish school needs a likelihood without noise. Use method 'gradient', or the ukf engine.")
    grids = _grids_by_name(profile)
    if grids and chosen.noisy_likelihood:
        raise InputError("A profile needs a likelihood without noise. Use the ode or the ukf engine.")
    with jax.enable_x64(), where_it_pays(chosen.width(len(model.population))):
        bound = bind_for(chosen, model, data)
        try_prior(bound, settings.seed)
        joint = bound.joint if chosen.filters else bound.on_grid(STEPS_UNCHECKED)
        density = check_unknowns(log_density_of(chosen.numpyro_model(joint)))
        places = {name: _place_of(density, name) for name in grids}
        if grids or not prior:
            _check_has_maximum(density)
        starts = prior_positions_of(density, settings.seed)
        density = replace(density, flat=_uniform_unknowns(bound.joint), without_prior=not prior)
        if by_fish:
            position = np.asarray(
                _search(key_from(settings.seed, Purpose.SAMPLING), density, *np.quantile(starts, _SEARCH_BOX, axis=0))
            )
            log_likelihood = float(log_likelihood_at(density, position))
        else:
            position, log_likelihood, chosen = chosen.maximise(bound, density, starts, settings)
        if not np.isfinite(log_likelihood):
            raise NumericalError("The search found no values at which the counts are possible. Check the priors.")
        table = None
        # The mode sets each scale by its marginal, and not by the joint maximum that these need.
        if grids or not (prior or by_fish or chosen.noisy_likelihood):
            position, table = _maximum_and_profiles(bound, density, position, places, grids)
            log_likelihood = float(log_likelihood_at(density, position))
        values = bound.values_at(density, position)
    groups = {"posterior": bound.parameters(density, values, 1)}
    fitted = Fitted.of(bound, model, chosen, sampled_values(values, density), groups)
    parameters = {name: value[0, ...] for name, value in values.items() if name != bound.r0_name}
    estimate = Estimate(parameters, float(log_likelihood), fitted, table)
    announce(estimate.findings)
    return estimate


def _maximum_and_profiles(
    bound: BoundPopulation, density: LogDensity, start: np.ndarray, places: Mapping[str, int], grids: Mapping[str, Any]
) -> tuple[np.ndarray, pd.DataFrame | None]:
    """The best position, which a profile may find to be higher than the first, and the profiles as a table."""
    profiler = Profiler(density)
    best = profiler.maximum(start)
    profiles = {}
    for name, place in places.items():
        if grids[name] is None:
            profiles[name] = profiler.around(best, place)
        else:
            profiles[name] = profiler.at(best, place, _unconstrained(bound, density, best, name, grids[name])[:, place])
    highest = max([best, *itertools.chain(*profiles.values())], key=lambda point: point.height)
    if highest is not best:
        best = profiler.maximum(highest.position)
    frames = []
    for name, points in profiles.items():
        positions = np.stack([point.position for point in points])
        columns = {
            "parameter": name,
            "value": bound.values_at(density, positions)[name],
            "log_likelihood": [float(log_likelihood_at(density, position)) for position in positions],
            "deviance": [2 * (best.height - point.height) for point in points],
        }
        frames.append(pd.DataFrame(columns).sort_values("value"))
    return best.position, pd.concat(frames, ignore_index=True) if frames else None


def _unconstrained(bound: BoundPopulation, density: LogDensity, best: Point, name: str, grid: np.ndarray) -> np.ndarray:
    """The best position, with one unknown at each of some values."""
    at_best = sampled_values(bound.values_at(density, best.position), density)
    values = {site: np.repeat(value, len(grid), axis=0) for site, value in at_best.items()} | {name: grid}
    positions = np.asarray(unconstrain_draws(density, values))
    outside = grid[~np.isfinite(positions).all(axis=1)]
    if len(outside):
        raise InputError(f"{name} cannot be profiled at {outside[0]:g}, which is not inside its prior's range.")
    return positions


def _grids_by_name(profile: Any) -> dict[str, np.ndarray | None]:
    if not isinstance(profile, Iterable | None):
        raise InputError(f"profile is the name of an unknown, a list of names, or values by name, and not {profile!r}.")
    if not isinstance(profile, Mapping):
        return dict.fromkeys([profile] if isinstance(profile, str) else profile or ())
    grids = {
        name: np.ravel(known_numbers(values, f"The profile of {name}", least=-np.inf))
        for name, values in profile.items()
    }
    return {name: grid if grid.size else None for name, grid in grids.items()}


def _place_of(density: LogDensity, name: str) -> int:
    """Where a single unknown stands in a position."""
    single = [site.name for site in density.sites if not site.shape]
    if name not in single:
        remedy = "To profile a figure such as R0, give that the prior, and the rate as a formula of it"
        raise unknown_name("single unknown", name, single, remedy if name.startswith("R0") else "profile")
    earlier = itertools.takewhile(lambda site: site.name != name, density.sites)
    return sum(math.prod(site.shape) for site in earlier)


def _check_has_maximum(density: LogDensity) -> None:
    spreads = [site.name for site in density.sites if abs(site.precision_power) >= abs(OF_A_STANDARD_DEVIATION)]
    if spreads and any(site.latent for site in density.sites):
        raise InputError(
            f"The likelihood has no useful maximum over {listing(spreads)}, the spread of values that are unknown "
            "themselves. Give that as a number, or use fit."
        )


def _uniform_unknowns(joint: JointModel) -> tuple[str, ...]:
    def is_uniform(prior: dict[str, Any]) -> bool:
        shapes = [prior.get(shape, 0) for shape in ("concentration1", "concentration0")]
        return prior.get("distribution") == "Uniform" or bool(np.all(np.equal(shapes, 1)))

    unknowns = values_in(joint, Unknown)
    return tuple(unknown.name for unknown in unknowns if is_uniform(prior_as_table(unknown.prior) or {}))


@program()
def _search(key: jax.Array, density: LogDensity, low: jax.Array, high: jax.Array) -> jax.Array:
    return fish_school_search(as_key(key), density, low, high)[0]
