"""What the benchmarks share. Run them one at a time, on an idle machine."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax

DATA = Path(os.environ.get("JAXEPI_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def seconds(function, *arguments):
    """How long one call takes, and its result."""
    started = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - started, result


def best_seconds(function, *arguments, repeats=7):
    """The quickest of several calls, after one that compiles."""
    seconds(function, *arguments)
    return min(seconds(function, *arguments)[0] for _ in range(repeats))


def in_fresh_process(case, *arguments):
    """Run one of this script's cases with nothing compiled or cached, and return its figures and peak memory."""
    command = [sys.executable, sys.argv[0], "--case", case.__name__, json.dumps(arguments)]
    result = subprocess.run(
        command, env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}, capture_output=True, text=True
    )
    if result.returncode:
        sys.exit(result.stderr)
    return json.loads(result.stdout.splitlines()[-1])


def run(namespace, *parts):
    """Run the case that ``in_fresh_process`` asked for, or else the parts named on the command line, or all."""
    if sys.argv[1:2] == ["--case"]:
        figures = namespace[sys.argv[2]](*json.loads(sys.argv[3]))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        print(json.dumps(figures | {"gigabytes": peak / 1e9}))
        return
    print(f"JAX {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores")
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
