"""Settings that suit a command but that a library must not make for its users."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxepi.core.errors import InputError, announce, listing
from jaxepi.data.staging import check_writable, staged_folder

BAD_INPUT = 2
NOT_CONVERGED = 3

FIT_ALONE = "fit-without-forecast.nc"
_RESULTS = (
    "fit.nc",
    FIT_ALONE,
    "forecast.csv",
    "summary.csv",
    "rt.csv",
    "record.csv",
    "nowcast.csv",
    "risk.csv",
    "test_next.csv",
    "track.csv",
    "scores.csv",
    "scenarios.csv",
    "scenarios.html",
)


def prepare(out: Path | None) -> None:
    """Check that results can be written, and keep compiled programs between runs.

    JAX reads its settings from the environment when it is imported. Those that the user has set stay.
    """
    if out is not None:
        check_writable(out)
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxepi"
        check_writable(cache)
    except (InputError, RuntimeError):
        return
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


def forget_compiled(program: str) -> None:
    """Remove a program's entries from the cache. JAX never writes over one, even if it is cut off."""
    if cache := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        for entry in Path(cache).glob(f"{glob.escape(program)}-*-cache"):
            with suppress(OSError):
                entry.unlink()


@contextmanager
def results_in(out: Path, outdates: tuple[str, ...] = (), rests_on: tuple[str, ...] = ()) -> Iterator[Path]:
    """``staged_folder``, with a warning of other results that stay in ``out`` and could be taken for these."""
    with staged_folder(out, outdates) as folder:
        yield folder
        own = {*rests_on, *(file.name for file in folder.iterdir())}
    if others := [name for name in _RESULTS if name not in own and (out / name).exists()]:
        announce([f"{out} also holds {listing(others)} from an earlier run, which these results do not go with."])
