"""``optimise``: the best values of a model's unknowns."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxepi.core.errors import NumericalError, listing
from jaxepi.data.output import number_text
from jaxepi.inference.keys import as_key, key_from
from jaxepi.inference.posterior.fish_school import fish_school_search
from jaxepi.models.density import LogDensity, log_density_of
from jaxepi.workflows import arguments
from jaxepi.workflows.population.alignment import Data
from jaxepi.workflows.population.binding import bind
from jaxepi.workflows.population.engines import Engine
from jaxepi.workflows.population.filter_sampling import smooth_mode
from jaxepi.workflows.population.model import Model
from jaxepi.workflows.unknowns import check_unknowns, prior_positions_of


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A point estimate. ``optimise`` makes these.

    Attributes:
        parameters: The best values found, by name.
        log_likelihood: Of the counts at those values.
    """

    parameters: dict[str, np.ndarray]
    log_likelihood: float

    def __repr__(self) -> str:
        lines = [
            f"{name}: {listing(map(number_text, np.ravel(values)), 8)}" for name, values in self.parameters.items()
        ]
        return "\n".join([f"An estimate with a log likelihood of {self.log_likelihood:,.1f}.", *lines])


def optimise(model: Model, data: Data, *, engine: str = "ode", method: str = "gradient", seed: int = 0) -> Estimate:
    """Find the posterior's mode on the unconstrained scale; under wide priors, the maximum likelihood.

    Args:
        model: The model, with priors for what is unknown.
        data: As for ``fit``.
        engine: ``"ode"`` or ``"ukf"``.
        method: ``"gradient"`` climbs from four starts. ``"fish_school"`` is the search of Tan et al., within
            the priors' central 99%; it suits a handful of unknowns and no random walk.
        seed: The same seed gives the same result.
    """
    chosen = Engine(arguments.one_of("engine", engine, ("ode", "ukf")))
    seed = arguments.checked_seed(seed)
    arguments.one_of("method", method, ("gradient", "fish_school"))
    with jax.enable_x64():
        bound = chosen.prepare(model, bind(model, data))
        joint = bound.joint if chosen.filters else bound.on_grid(8)
        density = check_unknowns(log_density_of(chosen.smooth_model(joint)))
        starts = prior_positions_of(density, seed)
        if method == "gradient":
            whitening = smooth_mode(model, bound, density, starts).whitening
            position = _position(whitening)
        else:
            position = _search(key_from(seed, 1), density, *np.quantile(starts, [0.005, 0.995], axis=0))
        values, log_likelihood = jax.device_get(_describe(density, position))
    if not np.isfinite(log_likelihood):
        raise NumericalError("The search found no values at which the counts are possible. Check the priors.")
    return Estimate(values, float(log_likelihood))


@jax.jit
def _position(whitening: Any) -> jax.Array:
    return whitening.position(0 * whitening.centre)[0]


@jax.jit
def _search(key: jax.Array, density: LogDensity, low: jax.Array, high: jax.Array) -> jax.Array:
    return fish_school_search(as_key(key), density, low, high)[0]


@jax.jit
def _describe(density: LogDensity, position: jax.Array) -> Any:
    return density.constrain(position), density(position) - density.log_prior(position)
