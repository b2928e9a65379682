"""``cache_programs``: keep what is compiled for later runs."""

from numbers import Real
from pathlib import Path

from jaxepi.core.errors import InputError
from jaxepi.core.programs import keep_programs_in
from jaxepi.data.program_folder import ProgramFolder, usual_folder
from jaxepi.data.sources import PathLike


def cache_programs(folder: PathLike | None = None, *, gigabytes: float = 1.0) -> None:
    """Keep compiled programs on disk, as the commands do, so that later runs skip tracing and compiling.

    Programs are code, so use a folder that only you can write to. It is safe to delete.

    Args:
        folder: By default ``~/.cache/jaxepi``.
        gigabytes: Beyond this size, the programs that were unused for longest are removed. 0 turns the cache off.
    """
    if not isinstance(gigabytes, Real) or not gigabytes >= 0:
        raise InputError(f"gigabytes must be 0 or more, not {gigabytes!r}.")
    place = usual_folder() if folder is None else Path(folder).expanduser().absolute()
    keep_programs_in(ProgramFolder(place, 1e9 * gigabytes) if gigabytes else None)
