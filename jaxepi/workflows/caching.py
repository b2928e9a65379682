"""``cache_programs``: keep what is compiled for later runs."""

from numbers import Real
from pathlib import Path

from jaxepi.compilation.program_folder import ProgramFolder, usual_folder
from jaxepi.compilation.programs import keep_programs_in
from jaxepi.core.errors import InputError
from jaxepi.core.findings import Finding, announce
from jaxepi.data.files.sources import PathLike


def cache_programs(folder: PathLike | None = None, *, gigabytes: float = 1.0) -> None:
    """Keep compiled programs on disk, as the commands do, so that later runs skip tracing and compiling.

    Programs are code, so a folder that another user can write to is not used. It is safe to delete.

    Args:
        folder: By default ``~/.cache/jaxepi``.
        gigabytes: Beyond this size, the programs that were unused for longest are removed. 0 turns the cache off.
    """
    if not isinstance(gigabytes, Real) or not gigabytes >= 0:
        raise InputError(f"gigabytes must be 0 or more, not {gigabytes!r}.")
    place = usual_folder() if folder is None else Path(folder).expanduser().absolute()
    store = ProgramFolder(place, 1e9 * gigabytes) if gigabytes else None
    if store and store.is_shared():
        message = f"Other users can write to {place}, so compiled programs are not kept there."
        announce([Finding("output", message, "Choose a folder of your own, or make this one private.")])
        store = None
    keep_programs_in(store)
