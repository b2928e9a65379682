"""Shared fixtures. A fit takes seconds to compile, so tests share the few that they need."""

import gc
import os
import warnings
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

# Shapes in annotations are checked wherever the numerics run in tests.
with install_import_hook(["jaxepi.models.population.ode", "jaxepi.models.population.streams"], "beartype.beartype"):
    import jaxepi as je
    import jaxepi.models.population.joint
    from jaxepi.compilation.memory_mappings import make_room_to_compile

# Imports and traces make millions of objects that never die, so Python looks them over seldom.
gc.set_threshold(200_000)

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def room_to_compile(request):
    """The slow tests compile more programs than one process can hold, and many call the kernels directly."""
    if request.node.get_closest_marker("slow"):
        make_room_to_compile()


@pytest.fixture
def float64():
    """Double precision, with no silent broadcasting between ranks."""
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="session")
def real_data():
    def find(relative):
        path = Path(os.environ.get("JAXEPI_DATA", ROOT.parent / "shared" / "data")) / relative
        if not path.exists():
            pytest.skip(f"the public data set {relative} is not under $JAXEPI_DATA")
        return path

    return find


@pytest.fixture(scope="session")
def demo_fit():
    return je.fit(*je.boarding_school(), seed=0)


@pytest.fixture
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", je.JaxepiWarning)
        yield


@pytest.fixture
def write(tmp_path):
    def write(content, name="counts.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def run(capsys, monkeypatch):
    """Run a command in this process. Gives its exit code, standard output and standard error."""
    from jaxepi.cli.app import main

    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")

    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        return (exit.value.code or 0, *capsys.readouterr())

    return run
