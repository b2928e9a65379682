"""``backtest``: forecasts from past reference dates, each from the data as they stood then."""

import hashlib
import json
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.binding.weekly import WeeklyModel
from jaxepi.core.errors import InputError, JaxepiWarning, announce, listing
from jaxepi.core.version import __version__
from jaxepi.data.counts import Counts
from jaxepi.data.dates import day_label
from jaxepi.data.hub_files import read_hub, read_locations, read_target_data, tables_in
from jaxepi.data.output import write_table
from jaxepi.data.receipts import unnoted
from jaxepi.data.sources import PathLike
from jaxepi.data.staging import check_writable, write_bytes
from jaxepi.data.tables import Source
from jaxepi.workflows.progress import progress_bar
from jaxepi.workflows.weekly.hub import TARGET, forecast_hub, reference_day


def backtest(
    data: Source | Counts,
    locations: Source,
    first: Any,
    last: Any,
    *,
    out: PathLike | None = None,
    model: WeeklyModel | Sequence[WeeklyModel] | None = None,
    target: str = TARGET,
    horizon: int = 3,
    draws: int = 2000,
    seed: int = 0,
    selection: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run ``forecast_hub`` for each week from the reference date ``first`` to ``last``.

    Args:
        data: A folder of vintages, each with a YYYY-MM-DD in its name. A forecast uses the latest dated at least
            a week before its reference date. Given one table, it uses that table's revised counts, which flatters it.
        locations: As for ``forecast_hub``, with ``model``, ``target``, ``horizon``, ``draws`` and ``seed``.
        first: The first reference date.
        last: The last.
        out: A folder to hold a hubverse file for each date. A later call keeps those made from the same inputs.
        selection: Arguments of ``read_counts``, for each file.
        progress: Whether to show a progress bar.
    """
    days = range(reference_day(first), reference_day(last) + 1, 7)
    if not days:
        raise InputError(f"The last reference date, {last}, is before the first, {first}.")
    if out is not None:
        check_writable(out)
    populations, reading = read_locations(locations), dict(selection or {})
    vintages = _vintages(data, days[0]) if isinstance(data, str | Path) and Path(data).is_dir() else None
    final = None if vintages else read_target_data(data, **reading)
    if final is not None:
        warnings.warn("There are no vintages, so each forecast sees later revisions of its counts.", JaxepiWarning, 2)
    options: dict[str, Any] = {"model": model, "target": target, "horizon": horizon, "draws": draws, "seed": seed}
    forecasts = []
    with progress_bar("Backtest", len(days), progress) as advance:
        for day in days:
            source = vintages[max(when for when in vintages if when <= day - 7)] if vintages else final
            with nullcontext() if day == days[-1] else unnoted():
                counts, date = read_target_data(source, **reading), day_label(day, True)
            if out is None:
                forecasts.append(forecast_hub(counts, populations, date, **options))
            else:
                forecasts.append(_kept_or_made(Path(out), counts, populations, day, options))
            advance(1)
    made = {f"{day_label(day, True)}-jaxepi.csv" for day in days}
    if out is not None and (others := [file.name for file in tables_in(out) if file.name not in made]):
        announce([f"{out} also holds {listing(others, 3)}, from another run. Scoring the folder would count them."])
    return pd.concat(forecasts, ignore_index=True)


def _vintages(folder: PathLike, first_day: int) -> dict[int, Path]:
    found: dict[int, Path] = {}
    for file in tables_in(folder):
        if (date := re.search(r"\d{4}-\d\d-\d\d", file.name)) is None:
            warnings.warn(f"{file} has no YYYY-MM-DD in its name, and was left out.", JaxepiWarning, stacklevel=3)
        elif found.setdefault(reference_day(date[0]), file) != file:
            raise InputError(f"{folder} has two vintages dated {date[0]}. Keep one.")
    if min(found, default=first_day) > first_day - 7:
        raise InputError(f"{folder} has no vintage dated {day_label(first_day - 7, True)} or earlier.")
    return found


def _kept_or_made(out: Path, counts: Counts, populations: pd.Series, day: int, options: dict[str, Any]) -> pd.DataFrame:
    """A date's file is kept only if a hidden record beside it shows the same inputs and the same contents."""
    path, known = out / f"{day_label(day, True)}-jaxepi.csv", counts.last_days <= day - 7
    arrays = [np.asarray(part)[known].tolist() for part in (counts.last_days, counts.values, counts.spans)]
    inputs = _digest(repr((__version__, options, arrays, counts.groups, populations.to_dict())).encode())
    record = path.with_name(f".{path.stem}.json")

    def state() -> bytes:
        return json.dumps({"inputs": inputs, "file": _digest(path.read_bytes())}).encode()

    if not (path.is_file() and record.is_file() and record.read_bytes() == state()):
        write_table(forecast_hub(counts, populations, day_label(day, True), **options), path)
        write_bytes(record, state())
    with unnoted():
        return read_hub(path)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
