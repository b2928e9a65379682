import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

from jaxepi.inference.parallel import map_batches, parallel_map, worker_count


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
