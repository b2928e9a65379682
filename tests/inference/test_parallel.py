import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi.inference import chains
from jaxepi.inference.parallel import map_batches, parallel_map, worker_count
from tests.kernels.test_transformations import EVIDENCE, PEOPLE


@pytest.mark.skipif(worker_count() < 2, reason="needs two cores")
def test_work_overlaps_in_the_callers_precision_after_jax_has_started():
    jax.numpy.zeros(1)
    both_running = threading.Barrier(2, timeout=30)

    def task(_):
        both_running.wait()
        return jax.numpy.ones(1).dtype

    with jax.enable_x64():
        assert parallel_map(task, [0, 1]) == [np.float64] * 2


def test_work_is_dealt_out_to_devices():
    code = (
        "import jax; from jaxepi.inference.parallel import parallel_map;"
        "print(parallel_map(lambda x: jax.jit(abs)(x).device.id, [1, 2, 3, 4]))"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, capture_output=True
    )
    assert result.stdout.strip() == b"[0, 1, 2, 0]"


def test_batches_of_any_length_keep_their_order():
    np.testing.assert_array_equal(map_batches(lambda x: 2 * x, np.arange(11), size=4), 2 * np.arange(11))


@pytest.mark.slow
def test_a_chosen_device_does_all_the_work():
    code = """if True:
        import jax, jaxepi as je
        from jaxepi.inference import chains, parallel, sharding
        where, call = set(), chains._call

        def recorded(*arguments):
            result = call(*arguments)
            where.update(leaf.device.id for leaf in jax.tree.leaves(result))
            return result

        recorded.prepare, chains._call = call.prepare, recorded
        with jax.default_device(jax.devices()[2]):
            je.fit(*je.boarding_school(), draws=10, warmup=10)
            with parallel.ahead_of_need() as start:
                where.add(start(lambda: jax.jit(abs)(1).device.id)())
            sharding.map_sharded(lambda _, x: where.update(d.id for d in x.devices()) or x, (), jax.numpy.arange(9))
        print(where)
    """
    result = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, capture_output=True
    )
    assert result.stdout.strip() == b"{2}", result.stderr


def nuts_draws():
    return je.fit(*je.boarding_school(), draws=10, warmup=1).posterior["beta"]


def gibbs_draws():
    return je.trace(PEOPLE, **EVIDENCE, method="gibbs", draws=20).probabilities


@pytest.mark.slow
@pytest.mark.parametrize("draw", [nuts_draws, gibbs_draws])
def test_on_an_accelerator_chains_are_one_program_with_the_same_draws(draw, monkeypatch, quietly):
    by_threads = draw()
    monkeypatch.setattr(chains, "chosen_devices", lambda: [SimpleNamespace(platform="gpu")])
    monkeypatch.setattr(chains, "parallel_map", lambda *_: pytest.fail("threads were used"))
    np.testing.assert_allclose(draw(), by_threads, rtol=1e-4, atol=1e-9)
