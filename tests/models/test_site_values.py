"""Priors drawn from standard normals, against their own distributions."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy.stats

import jaxepi as je
from jaxepi.binding.population.layout import bind
from jaxepi.models.density import log_density_of
from jaxepi.models.site_values import prior_positions_of

PRIORS = {
    "a": (dist.Normal(1, 2), scipy.stats.norm(1, 2)),
    "b": (dist.LogNormal(-1, 0.5), scipy.stats.lognorm(0.5, scale=np.exp(-1))),
    "c": (dist.HalfNormal(3), scipy.stats.halfnorm(scale=3)),
    "d": (dist.Uniform(2, 5), scipy.stats.uniform(2, 3)),
    "e": (dist.Exponential(4), scipy.stats.expon(scale=1 / 4)),
    "f": (dist.Gamma(0.5, 3), scipy.stats.gamma(0.5, scale=1 / 3)),
    "g": (dist.Beta(2, 9), scipy.stats.beta(2, 9)),
    "h": (dist.Weibull(2, 3), scipy.stats.weibull_min(3, scale=2)),
}
COUNTS = pd.DataFrame({"day": range(4), "count": [40, 31, 55, 42]})


@jax.enable_x64()
def test_each_way_of_drawing_gives_its_prior(quietly):
    parameters = {name: prior for name, (prior, _) in PRIORS.items()}
    parameters |= {"beta": je.Formula("exp(a) + b + c + d + e + f + g + h"), "gamma": 0.2}
    model = je.Model(
        je.catalogue.sir(), population=1e5, parameters=parameters, initial={"I": 5}, observe={"x": je.Prevalence("I")}
    )
    density = log_density_of(bind(model, COUNTS).joint)
    drawn = jax.jit(jax.vmap(density.constrain))(prior_positions_of(density, 0))
    for name, (_, truth) in PRIORS.items():
        assert scipy.stats.kstest(drawn[name], truth.cdf).pvalue > 1e-3, name
    assert np.abs(scipy.stats.spearmanr([drawn[name] for name in PRIORS], axis=1)[0] - np.eye(8)).max() < 4 / 500**0.5


@jax.enable_x64()
def test_the_first_infected_level_off_below_the_population(quietly):
    observe = {"x": je.Prevalence("I", noise="poisson")}
    model = je.Model(je.catalogue.sir(), population=600, parameters={"beta": 0.3, "gamma": 0.2}, observe=observe)
    arrays = model.arrays(COUNTS)
    settings = [arrays.at(initial_factor=factor) for factor in (1, 2, 20, 2000)]
    infected = [float(setting.epidemic.initial[1, 0]) for setting in settings]
    assert np.isclose(infected[1], 2 * infected[0])
    assert 300 < infected[2] < infected[3] < 600
    assert all(setting.valid for setting in settings)
