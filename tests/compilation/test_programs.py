"""Programs that are kept between runs."""

import os
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxepi as je
from jaxepi.compilation import programs, sources_on_disk
from jaxepi.compilation.fingerprints import NoFingerprint, fingerprint
from jaxepi.compilation.program_folder import ProgramFolder
from jaxepi.inference.lanes import Lanes
from jaxepi.models.parameters import seasonal_cycle


@pytest.fixture
def folder(tmp_path):
    je.cache_programs(tmp_path)
    yield tmp_path
    je.cache_programs(gigabytes=0)


def cycle(amplitude=0.5):
    """As a new process would run it."""
    return float(programs.Program(seasonal_cycle)(np.float32(amplitude), 0.0, 4.0, 2.0))


def test_a_stored_program_is_not_traced_again(folder, monkeypatch):
    assert cycle() == pytest.approx(0.5)
    monkeypatch.delattr(programs.Program, "_lowered")
    assert cycle(0.25) == pytest.approx(0.75)


@pytest.mark.parametrize("damage", [lambda old: old[:50], lambda old: old[:-9] + b"x" * 9, lambda old: b""])
def test_a_damaged_program_is_replaced(folder, damage):
    cycle()
    (entry,) = folder.iterdir()
    entry.write_bytes(damaged := damage(entry.read_bytes()))
    assert (cycle(), entry.read_bytes() == damaged) == (pytest.approx(0.5), False)


def test_a_folder_that_cannot_be_written_only_costs_time(folder):
    (folder / "file").touch()
    je.cache_programs(folder / "file" / "programs")
    assert cycle() == pytest.approx(0.5)


def test_the_longest_unused_make_room(tmp_path):
    store = ProgramFolder(tmp_path, 2500)
    for age, key in enumerate("ab"):
        store.put(key, bytes(1000))
        os.utime(store._path(key), (age, age))
    store.get("a")
    store.put("c", bytes(1000))
    assert [store.get(key) is not None for key in "abc"] == [True, False, True]


def test_another_version_does_not_see_them(tmp_path, monkeypatch):
    ProgramFolder(tmp_path, 1e6).put("key", b"program")
    monkeypatch.setattr("jaxepi.compilation.program_folder.version", lambda name: "99")
    assert ProgramFolder(tmp_path, 1e6).get("key") is None


@pytest.mark.parametrize("upgraded", ["jaxepi", "numpyro"])
def test_code_that_changes_on_disk_while_it_runs_neither_stores_nor_loads(tmp_path, monkeypatch, upgraded):
    ProgramFolder(tmp_path, 1e6).put("old", b"program")
    if upgraded == "jaxepi":
        monkeypatch.setattr(sources_on_disk, "source_files", lambda: sources_on_disk.AS_IMPORTED | {"new.py": ()})
    else:
        monkeypatch.setattr("numpyro.__version__", "0.1.0")
    store = ProgramFolder(tmp_path, 1e6)
    store.put("new", b"program")
    assert (store.get("old"), len(list(tmp_path.iterdir()))) == (None, 1)


@pytest.mark.skipif(os.name != "posix", reason="Only POSIX has these modes.")
def test_what_others_could_have_written_is_not_opened(tmp_path):
    store = ProgramFolder(tmp_path, 1e6)
    store.put("key", b"program")
    for path, shared, private in ((store._path("key"), 0o666, 0o600), (tmp_path, 0o775, 0o700)):
        path.chmod(shared)
        assert store.get("key") is None
        path.chmod(private)
        assert store.get("key") == b"program"
    tmp_path.chmod(0o777)
    with pytest.warns(je.JaxepiWarning, match="Other users can write"):
        je.cache_programs(tmp_path)
    assert programs._store is None


def test_programs_still_run_if_jax_moves_its_serializer(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert (cycle(), list(folder.iterdir())) == (pytest.approx(0.5), [])


@pytest.mark.parametrize("names", [{}, {"__name__": "builtins"}, {"__name__": "jaxepi.models.parameters"}])
def test_a_function_made_by_exec_has_no_fingerprint(names):
    exec("def seasonal_cycle(t): return t", names)
    with pytest.raises(NoFingerprint):
        fingerprint(names["seasonal_cycle"])


def large_sum(lane, member, _=None):
    return jax.numpy.sum(lane * member[None], axis=1)


def test_chains_use_no_kernel_that_queues_work_for_busy_cores():
    """With such kernels, two chains of 254 regions took 120 MB more every second."""
    arguments = np.ones((254, 254)), np.ones(254)
    if "ynn_fusion" not in jax.jit(large_sum).lower(*arguments).compile().as_text():
        pytest.skip("XLA does not use YNNPACK here.")
    assert "ynn_fusion" not in Lanes(large_sum, arguments[1][None]).prepare(arguments[0])().as_text()


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setattr(programs, "_OWN_KERNELS_ONLY", {"xla_cpu_no_such_option": ""})
    assert programs.Program(seasonal_cycle, on_every_core=True)(0.5, 0.0, 4.0, 2.0) == pytest.approx(0.5)


def test_a_users_own_function_has_no_fingerprint():
    assert fingerprint(je.Formula("a * t")) != fingerprint(je.Formula("a + t"))
    for function in (cycle, lambda t: t, np.polynomial.Polynomial([1]).deriv):
        with pytest.raises(NoFingerprint):
            fingerprint(jax.tree.structure(jax.tree_util.Partial(function)))


PRIORS_MEAN = """
import sys, numpy as np, numpyro.distributions as dist, jaxepi as je
from jaxepi.models.parameters import _mean
je.cache_programs(sys.argv[1])
print(_mean(dist.Beta(1.0, 3.0)), dist.Beta.gather_pytree_data_fields())
"""


@pytest.mark.slow
def test_a_priors_arguments_keep_their_places_in_another_process(tmp_path):
    """numpyro orders them by their hashes, which differ between processes."""
    orders = set()
    for seed in range(20):
        command, settings = [sys.executable, "-c", PRIORS_MEAN, tmp_path], {"PYTHONHASHSEED": str(seed)}
        mean, order = subprocess.check_output(command, env=os.environ | settings, text=True).split(maxsplit=1)
        assert (float(mean), len(list(tmp_path.iterdir()))) == (dist.Beta(1.0, 3.0).mean, 1)
        if len(orders := orders | {order}) > 1:
            return
    pytest.skip("numpyro now keeps one order")
