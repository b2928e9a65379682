"""Write files whole or not at all."""

import os
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxepi.core.errors import InputError
from jaxepi.data.files.sources import PathLike

_PREFIX = ".writing-"
_LOCK = threading.RLock()
_UNFINISHED: dict[Path, list[Path]] = {}
"""Each scratch folder in use, with the folders that were made to hold it, innermost first."""


def check_writable(folder: PathLike) -> None:
    """Raise now if results could not be written to this folder later. Nothing is left behind."""
    existing = Path(folder).absolute()
    existing = next(path for path in (existing, *existing.parents) if os.path.lexists(path))
    try:
        with tempfile.TemporaryFile(dir=existing, buffering=0) as probe:
            probe.write(b"\n")
    except OSError as error:
        reason = error.strerror if existing.is_dir() else f"{existing} is not a folder"
        raise InputError(f"Cannot write to {folder}: {reason}. Choose another place.") from None


@contextmanager
def staged_folder(folder: PathLike, outdates: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files replace those in ``folder`` only once all have been written.

    Files named in ``outdates`` belong to the results that are replaced, and go with them.
    """
    target, scratch = Path(folder), None
    try:
        with _LOCK:
            made = [path for path in (target, *target.parents) if not path.exists()]
            target.mkdir(parents=True, exist_ok=True)
            scratch = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=target))
            _UNFINISHED[scratch] = made
        yield scratch
        with _LOCK:
            _move_in(scratch, target, outdates)
    except OSError as error:
        shown = target.parent if target.name.startswith(_PREFIX) else folder
        raise InputError(f"Cannot write to {shown}: {error.strerror or error}.") from None
    finally:
        if scratch is not None:
            _discard(scratch)


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write one file. Libraries write to memory first, because HDF5 crashes the process when a disk fills."""
    with staged_folder(Path(path).parent) as scratch:
        (scratch / Path(path).name).write_bytes(content)


def abandon_writing() -> None:
    """Remove what is half written, and block all further writing. For a process that is about to be ended."""
    _LOCK.acquire()
    for scratch in reversed(list(_UNFINISHED)):
        _discard(scratch)


def _move_in(scratch: Path, target: Path, outdates: Iterable[str]) -> None:
    names = sorted(file.name for file in scratch.iterdir())
    for name in names:
        if (target / name).is_dir():
            raise InputError(f"Cannot write {target / name}: a folder has that name.")
    for name in set(outdates) - set(names):
        (target / name).unlink(missing_ok=True)
    for name in names:
        (scratch / name).replace(target / name)


def _discard(scratch: Path) -> None:
    with _LOCK:
        shutil.rmtree(scratch, ignore_errors=True)
        for folder in _UNFINISHED.pop(scratch):
            with suppress(OSError):  # It holds the results.
                folder.rmdir()
