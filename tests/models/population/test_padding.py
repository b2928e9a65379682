"""Extra days and spare steps change nothing."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.binding.population.layout import bind
from jaxepi.compilation.programs import Program
from jaxepi.models.density import log_density_of, setting_at
from jaxepi.models.population.padding import padded, resized

pytestmark = pytest.mark.usefixtures("quietly")


def laid_out(days, groups=("a", "b")):
    dates = pd.date_range("2023-11-20", periods=days)
    counts = pd.Series(30 + np.arange(days * len(groups)) % 11, pd.MultiIndex.from_product([dates, groups]))
    walk = je.RandomWalk(je.PerGroup(dist.LogNormal(-1.4, 0.3)), common=0.1, toward=0.2, momentum=0.3, tails=0.3)
    model = je.Model(
        je.catalogue.sir(),
        population=dict.fromkeys(groups, 1e5),
        parameters={"beta": je.Holiday(walk, 0.7), "gamma": je.Steps(0.2, {"2024-01-08": 0.3})},
        observe={"cases": je.Incidence("S", "I", weekday=True, completeness=[0.9, 0.5])},
    )
    return bind(model, je.read_counts(counts.rename_axis(["date", "group"]), group_column="group"))


def test_a_week_of_days_share_one_shape():
    flattened = (jax.tree.flatten(padded(laid_out(days).joint)) for days in range(40, 47))
    assert len({(structure, *map(np.shape, leaves)) for leaves, structure in flattened}) == 1


@jax.enable_x64()
def test_the_density_is_the_same_but_for_independent_spares():
    joint = laid_out(40).joint
    plain, padded_model = log_density_of(joint), log_density_of(padded(joint))
    random = np.random.default_rng(0)
    values = {site.name: random.normal(0, 0.1, (1, *site.shape)) for site in padded_model.sites}
    values["beta_initial"] -= 1.4
    real = resized(values, joint)
    spares = sum(np.sum(values[name] ** 2) - np.sum(real[name] ** 2) for name in values)

    def at(density, values):
        position = np.concatenate([values[site.name].ravel() for site in density.sites])
        return Program(lambda density, at: density(at), quick=True)(density, position)

    assert padded_model.size > plain.size
    np.testing.assert_allclose(at(padded_model, values), at(plain, real) - spares / 2, rtol=1e-10)


@pytest.mark.slow
@jax.enable_x64()
@pytest.mark.parametrize("horizon", [1, 17])
def test_a_forecast_goes_on_from_the_last_real_step(horizon):
    bound = laid_out(40)
    joint = bound.extended(40 + horizon, bound.data)
    random = np.random.default_rng(0)
    values = {site.name: random.uniform(0.1, 0.3, (1, *site.shape)) for site in log_density_of(joint).sites}

    def rates(model):
        draw = {name: own[0] for name, own in resized(values, model).items()}
        return jax.jit(setting_at)(model, draw).epidemic.rates["beta"][: joint.days]

    np.testing.assert_allclose(rates(padded(joint)), rates(joint), rtol=1e-12)
