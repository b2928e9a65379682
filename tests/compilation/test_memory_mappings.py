"""A long process makes room for new programs."""

import subprocess
import sys

import jax
import pytest

from jaxepi.compilation import memory_mappings as mappings

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's mappings")

CROWDED_FIT = """
import pathlib, sys, warnings, numpy as np, jaxepi as je
from jaxepi.compilation import memory_mappings as mappings
from jaxepi.compilation.programs import Program
from jaxepi.models.parameters import seasonal_cycle

warnings.simplefilter("ignore")
folder = pathlib.Path(sys.argv[1])
je.cache_programs(folder / "programs", gigabytes=float(sys.argv[2]))
fit = lambda: je.fit(*je.boarding_school(), method="laplace", draws=100).summary["mean"]
first, before = fit(), mappings.mappings_held()
cycle = Program(seasonal_cycle)
for size in range(1, 150):
    cycle(np.ones(size), 0.0, 4.0, 2.0)
crowded = mappings.mappings_held()
mappings._ALLOWED = folder / "limit"
mappings._ALLOWED.write_text(str(crowded))
print(first.equals(fit()), before, crowded, mappings.mappings_held())
"""


@on_linux
@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("gigabytes", ["0", "1"])
def test_a_fit_near_the_limit_frees_other_programs_and_gives_the_same_result(tmp_path, gigabytes):
    same, *counts = subprocess.check_output([sys.executable, "-c", CROWDED_FIT, tmp_path, gigabytes], text=True).split()
    before, crowded, after = map(int, counts)
    assert same == "True"
    assert after - before < (crowded - before) / 2


@pytest.mark.parametrize("limit", ["1000000000\n", None])
def test_programs_are_kept_far_from_the_limit_and_where_there_is_none(tmp_path, monkeypatch, limit):
    if limit:
        (tmp_path / "limit").write_text(limit)
    monkeypatch.setattr(mappings, "_ALLOWED", tmp_path / "limit")
    traces = []
    function = jax.jit(traces.append)
    function(1.0)
    mappings.make_room_to_compile()
    function(1.0)
    assert len(traces) == 1
