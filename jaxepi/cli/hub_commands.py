"""``hub``, ``backtest`` and ``score``."""

import json
import math
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxepi.cli.options import (
    DataFile,
    OutFolder,
    Overrides,
    Seed,
    Selection,
    parse_overrides,
    with_selection,
)
from jaxepi.cli.runtime import prepare, results_in

Locations = Annotated[Path, Option(metavar="FILE", help="location,population.")]
Models = Annotated[
    list[Path] | None, Option("--model", metavar="FILE", help="A weekly model. Repeat it for an ensemble.")
]
Target = Annotated[str, Option(metavar="NAME", help="The hub's name for what is forecast.")]
Weeks = Annotated[int, Option(metavar="WEEKS", help="The last horizon.")]

_TARGET = "wk inc flu hosp"


@with_selection
def hub(
    data: DataFile,
    selection: Selection,
    locations: Locations,
    reference_date: Annotated[str, Option(metavar="DATE", help="The last day of the week of horizon 0.")],
    out: Annotated[Path, Option(metavar="FILE", help="The hubverse file to write: CSV or Parquet.")],
    models: Models = None,
    settings: Overrides = None,
    target: Target = _TARGET,
    horizon: Weeks = 3,
    seed: Seed = 0,
) -> None:
    """Forecast weekly counts in every location, as one hubverse file."""
    prepare(out.parent)
    from jaxepi.data.hub_files import read_locations, read_target_data, write_hub
    from jaxepi.data.output import check_table_format
    from jaxepi.workflows.weekly.hub import forecast_hub

    check_table_format(out)
    counts = read_target_data(data, **selection.arguments)
    sizes = selection.read_beside(read_locations, locations)
    rows = forecast_hub(
        counts, sizes, reference_date, model=_read(models, settings), target=target, horizon=horizon, seed=seed
    )
    write_hub(rows, out)
    print(f"Wrote {rows['location'].nunique():,} locations to {out}.", file=sys.stderr)


@with_selection
def backtest(
    data: Annotated[Path, Argument(metavar="DATA", help="A folder of dated vintages, or one file.")],
    selection: Selection,
    locations: Locations,
    first: Annotated[str, Option(metavar="DATE", help="The first reference date.")],
    last: Annotated[str, Option(metavar="DATE", help="The last.")],
    out: OutFolder,
    models: Models = None,
    settings: Overrides = None,
    target: Target = _TARGET,
    horizon: Weeks = 3,
    seed: Seed = 0,
) -> None:
    """Write a hubverse file for each past week, from the data as they stood then. Run it again to resume."""
    prepare(out)
    from jaxepi.data.hub_files import read_locations
    from jaxepi.workflows.weekly import backtesting

    sizes = selection.read_beside(read_locations, locations)
    options: dict[str, Any] = {"model": _read(models, settings), "target": target, "horizon": horizon, "seed": seed}
    rows = backtesting.backtest(data, sizes, first, last, out=out, selection=selection.arguments, **options)
    print(f"Forecast {rows['reference_date'].nunique():,} dates, in {out}.", file=sys.stderr)


@with_selection
def score(
    forecasts: Annotated[Path, Argument(metavar="FORECASTS", help="A hubverse file, or a folder of them.")],
    selection: Selection,
    truth: Annotated[Path, Option(metavar="FILE", help="The observed counts by location.")],
    baseline: Annotated[Path | None, Option(metavar="FILE|DIR", help="Forecasts to compare with.")] = None,
    target: Annotated[str | None, Option(metavar="NAME", help="Which target, if there are several.")] = None,
    skip: Annotated[list[str] | None, Option(metavar="LOCATION", help="Leave it out. Repeatable.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the mean scores as JSON.")] = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write scores.csv and report.html.")] = None,
) -> None:
    """WIS, CRPS and coverage of quantile forecasts, and their skill beside a baseline."""
    prepare(out)
    from jaxepi.data.hub_files import read_target_data
    from jaxepi.data.output import csv_text
    from jaxepi.workflows.weekly import scoring

    counts = read_target_data(truth, **selection.arguments)
    scores = scoring.score(
        forecasts, counts, baseline=baseline, target=target, skip=skip or (), encoding=selection.encoding
    )
    if out is not None:
        with results_in(out) as folder:
            scores.to_csv(folder / "scores.csv")
            scores.report(folder / "report.html")
    print(scores, file=sys.stderr)
    if as_json:
        print(json.dumps({name: value if math.isfinite(value) else None for name, value in scores.to_dict().items()}))
    else:
        print(csv_text(scores.summary.reset_index()), end="")


def _read(paths: list[Path] | None, settings: list[str] | None) -> Any:
    from jaxepi.workflows.model_files import read_weekly_model

    return [read_weekly_model(path, overrides=parse_overrides(settings)) for path in paths or (None,)]
