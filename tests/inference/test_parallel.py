import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

from jaxepi.inference.parallel import map_batches, parallel_map, worker_count
from jaxepi.models import lapack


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


@pytest.mark.slow
def test_stacks_of_matrices_decomposed_on_every_core_do_not_hang():
    code = """if True:
        import jax, numpy as np
        from jaxepi.inference.filters.smoothing import Gaussian, draw_path
        from jaxepi.inference.parallel import parallel_map
        from jaxepi.models.population.reproduction import leading_eigenvalue

        @jax.jit
        def decompose(matrices):
            pairs = Gaussian(np.zeros((4, 16, 250)), (matrices @ matrices.mT).transpose(0, 2, 3, 1))
            radii = [jax.vmap(leading_eigenvalue)(own[:, :6, :6]) for own in matrices]
            return radii, draw_path(jax.random.key(0), pairs)

        matrices = np.random.default_rng(0).random((4, 250, 16, 16))
        print(len(parallel_map(lambda _: jax.device_get(decompose(matrices)), range(200))))
    """
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=180)
    assert result.stdout.strip() == b"200", result.stderr


def test_matrices_taken_in_turn_have_the_same_values_and_gradients(monkeypatch, float64):
    monkeypatch.setattr(lapack, "_STACKS_CAN_HANG", True)
    matrices = np.random.default_rng(0).random((2, 3, 4, 4)) + 4 * np.eye(4)
    right = np.ones((3, 4, 2))

    def solved(stack):
        return lapack.on_each_matrix(jax.numpy.linalg.solve, stack, right)

    solutions = np.linalg.solve(matrices, right)
    np.testing.assert_allclose(jax.jit(jax.vmap(solved))(matrices), solutions)
    gradient = jax.jit(jax.grad(lambda stacks: jax.vmap(solved)(stacks).sum()))(matrices)
    np.testing.assert_allclose(gradient, -np.linalg.solve(matrices.swapaxes(2, 3), right) @ solutions.swapaxes(2, 3))


def test_batches_of_any_length_keep_their_order():
    np.testing.assert_array_equal(map_batches(lambda x: 2 * x, np.arange(11), size=4), 2 * np.arange(11))


@pytest.mark.slow
def test_a_chosen_device_does_all_the_work():
    code = """if True:
        import jax, jaxepi as je
        from jaxepi.inference import lanes, parallel, sharding
        where, with_last = set(), lanes.along_lanes.with_last

        def recorded(*fixed):
            def call(first):
                result = with_last(*fixed)(first)
                where.update(leaf.device.id for leaf in jax.tree.leaves(result))
                return result

            return call

        lanes.along_lanes.with_last = recorded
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
