"""The Bayesian filters of the time-dependent SIR, as ArviZ's groups."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro import handlers

from jaxepi.binding.bound import numbered_draws
from jaxepi.binding.timeline import Timeline
from jaxepi.core.keys import as_key, key_from
from jaxepi.inference.filters.rate_filters import filter_model
from jaxepi.models.density import Values, traced
from jaxepi.models.population.time_dependent_sir import MeasuredRates, regression_rows

_RATES = ("beta", "gamma")


@dataclass(frozen=True, eq=False)
class RateFilters:
    """The rates that the two filters learnt from, their settings, and draws of each one's unknowns."""

    timeline: Timeline
    measured: MeasuredRates
    drawn: list[Values]
    order: int
    penalties: tuple[float, float]
    proportional: bool
    seed: int

    @cached_property
    def posterior(self) -> xr.Dataset:
        return _unknowns(self.drawn)

    def groups(self) -> dict[str, xr.Dataset]:
        """Every group that a regression has."""
        groups: dict[str, dict[str, Any]] = {"observed_data": {}, "log_prior": {}}
        priors = []
        for index, (name, rates) in enumerate(zip(_RATES, self.measured[2:], strict=True)):
            model = partial(filter_model, rates, self.order, self.penalties[index], self.proportional)
            with jax.enable_x64():
                keys = jax.random.split(as_key(key_from(self.seed, 2, index)), len(self.drawn[index]["variance"]))
                prior, log_prior, by_day = jax.device_get(jax.vmap(partial(_one_draw, model))(keys, self.drawn[index]))
                rows = np.flatnonzero(regression_rows(rates, self.order)[2])
            dates = {"date": self.timeline.labels(self.order + rows)}
            priors.append(prior)
            groups["observed_data"][name] = xr.DataArray(rates[self.order + rows], dates)
            groups["log_prior"] |= {f"{name}_{site}": (("chain", "draw"), x[None]) for site, x in log_prior.items()}
            for group, values in by_day.items():
                groups.setdefault(group, {})[name] = xr.DataArray(
                    values[None, :, rows], dates, ("chain", "draw", "date")
                )
        datasets = {name: numbered_draws(xr.Dataset(variables)) for name, variables in groups.items()}
        return datasets | {"posterior": self.posterior, "prior": _unknowns(priors)}


def _one_draw(model: Any, key: jax.Array, values: Values) -> tuple[Values, Values, Values]:
    before = traced(model, key)[1]
    after = traced(handlers.substitute(model, data=values), key)[1]
    rates, noise_key = after["rates"], jax.random.fold_in(key, 1)
    by_day = {
        "log_likelihood": rates["fn"].log_prob(rates["value"]),
        "posterior_predictive": rates["fn"].sample(noise_key),
        "prior_predictive": before["rates"]["fn"].sample(noise_key),
    }
    log_prior = {name: after[name]["fn"].log_prob(value).sum() for name, value in values.items()}
    return {name: before[name]["value"] for name in values}, log_prior, by_day


def _unknowns(drawn: list[Values]) -> xr.Dataset:
    variables = {
        f"{name}_{site}": (("chain", "draw", "lag")[: 1 + values.ndim], values[None])
        for name, sites in zip(_RATES, drawn, strict=True)
        for site, values in sites.items()
    }
    return numbered_draws(xr.Dataset(variables))
