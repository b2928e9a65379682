"""Write files whole or not at all, and keep users' text from becoming spreadsheet formulas."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from jaxepi.core.errors import InputError
from jaxepi.data.sources import PathLike


def check_writable(folder: PathLike) -> None:
    """Raise now if results could not be written to this folder later. Nothing is left behind."""
    existing = next(
        path for path in (Path(folder).absolute(), *Path(folder).absolute().parents) if os.path.lexists(path)
    )
    try:
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        reason = error.strerror if existing.is_dir() else f"{existing} is not a folder"
        raise InputError(f"Cannot write to {folder}: {reason}. Choose another place.") from None


@contextmanager
def staged_folder(folder: PathLike) -> Iterator[Path]:
    """A scratch folder whose files replace those in ``folder`` only once all have been written."""
    target, scratch = Path(folder), None
    try:
        target.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=target))
        yield scratch
        files = sorted(scratch.iterdir())
        for file in files:
            if (target / file.name).is_dir():
                raise InputError(f"Cannot write {target / file.name}: a folder has that name.")
        for file in files:
            file.replace(target / file.name)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from None
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def staged_file(path: PathLike) -> Iterator[Path]:
    """A scratch path that replaces ``path`` once it has been written."""
    with staged_folder(Path(path).parent) as scratch:
        yield scratch / Path(path).name


def csv_text(frame: pd.DataFrame) -> str:
    """CSV with ISO dates and ``true`` or ``false``. Text that would be a formula gets a leading apostrophe."""
    safe = frame.rename(columns=_inert)
    for column in safe:
        if pd.api.types.is_bool_dtype(safe[column]):
            safe[column] = safe[column].map({True: "true", False: "false"})
        elif safe[column].dtype.kind == "O":
            safe[column] = safe[column].map(_inert)
    return safe.to_csv(index=False, lineterminator="\n", date_format="%Y-%m-%d", float_format="%.12g")


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write ``csv_text`` as UTF-8."""
    with staged_file(path) as scratch:
        scratch.write_text(csv_text(frame), encoding="utf-8")


def number_text(value: float) -> str:
    """A number for people to read: four significant digits, or whole with thousands separators."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.4g}"


def _inert(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
