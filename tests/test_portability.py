"""Kernels lower for CUDA with no call back to the host."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxepi as je
from jaxepi.inference.people import histories
from jaxepi.inference.people.mean_field import smooth_people
from jaxepi.models.people.neighbourhoods import Neighbourhoods
from jaxepi.models.people.simulation import simulate_states
from jaxepi.workflows.people.binding import bind_people


def assert_portable(function, *arguments):
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in module
    assert "python_gpu_callback" not in module


@pytest.mark.parametrize("engine", ["ode", "ukf"])
def test_likelihood_gradients(engine, quietly):
    model, counts = je.boarding_school()
    with jax.enable_x64():
        density = model.log_density(counts, engine=engine)
        assert_portable(jax.grad(lambda position: density(position)), np.zeros(density.size))


@pytest.mark.parametrize("simulate", [je.kernels.simulate_chain_binomial, je.kernels.simulate_jump_sde])
def test_random_epidemics(simulate):
    with jax.enable_x64():
        shocks = (
            je.kernels.Shocks(((0, 0),), 0.1, 0.1, dist.Uniform(0.5, 1.0))
            if simulate is je.kernels.simulate_jump_sde
            else None
        )
        start, rates = np.array([[990.0], [10], [0]]), {"beta": 0.4, "gamma": 0.2}
        epidemic = je.kernels.Epidemic(je.catalogue.sir(), start, rates, 5, shocks=shocks)
        assert_portable(lambda key: simulate(key, epidemic).states, jax.random.key(0))


def test_people():
    model = je.PeopleModel(je.catalogue.sis(), parameters={"beta_per_contact": 0.1, "gamma": 0.2}, initial={"I": 0.1})
    bound = bind_people(model, je.graphs.random_daily(6, days=4))
    disease, around, evidence = bound.joint.disease, bound.around, bound.evidence
    with jax.enable_x64():
        parameters, key = jax.device_put(bound.joint.sample_setting()), jax.random.key(0)
        data = histories.CoupledData(disease, Neighbourhoods.of(around, evidence, ["contact"]), evidence, np.array(3))
        data, around, evidence = jax.device_put((data, around, evidence))
        assert_portable(lambda key: simulate_states(key, disease, parameters, around), key)
        assert_portable(lambda paths: histories.sweep(key, data, parameters, paths, False), np.zeros((6, 4), np.int8))
        assert_portable(lambda: smooth_people(disease, parameters, around, evidence, 2)[0].probabilities)
