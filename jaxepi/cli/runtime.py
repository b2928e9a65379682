"""Settings that suit a command but that a library must not make for its users."""

import os
from pathlib import Path

BAD_INPUT = 2
NOT_CONVERGED = 3


def prepare(out: Path | None) -> None:
    """Check that results can be written, and keep compiled programs between runs.

    JAX reads its settings from the environment when it is imported. Those that the user has set stay.
    """
    from jaxepi.core.errors import InputError
    from jaxepi.data.output import check_writable

    if out is not None:
        check_writable(out)
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxepi"
        check_writable(cache)
    except (InputError, RuntimeError):
        return
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
