"""``forecast_hub``: one hubverse forecast for many locations."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxepi.binding.population.model import Model
from jaxepi.binding.weekly import WeeklyModel
from jaxepi.binding.weekly_counts import Prepared, by_period, prepared, until, with_signal, without_backlogs
from jaxepi.core import arguments
from jaxepi.core.errors import InputError, listing
from jaxepi.core.findings import announce
from jaxepi.core.keys import key_from
from jaxepi.data.hubs.hub_files import days_in_target, read_locations, read_target_data
from jaxepi.data.series.counts import Counts, place_of, with_cells
from jaxepi.data.tables.table import Source
from jaxepi.data.text.dates import day_label, parse_time
from jaxepi.inference.filters.weekly_filter import Series
from jaxepi.workflows.each import Fittable
from jaxepi.workflows.weekly.fitted_paths import fitted_paths
from jaxepi.workflows.weekly.hub_rows import OUTPUTS, hub_rows
from jaxepi.workflows.weekly.trend import mean_paths

Models: TypeAlias = WeeklyModel | Fittable | Sequence[WeeklyModel | Fittable] | None

TARGET = "wk inc flu hosp"

_PERIODS_USED = 130
_LONGEST_SILENCE = 8
_FEWEST_WEEKS = 3
_SHARE = re.compile(r"(?i)(?<![a-z])(prop(ortion)?|share)(?![a-z])")
_RATE = re.compile(r"(?i)(?<![a-z])(rate|perc(ent(age)?)?|pct)(?![a-z])")
_VISITS_A_WEEK = 0.008
"""A share is taken to be of this many for each person, as of emergency visits in the United States."""
_FEWEST_VISITS = 5000
_MOST_FRACTIONS = 0.2
"""The share of counts that may be fractions, as when an agency fills a gap."""


def forecast_hub(
    data: Source | Counts,
    locations: Source,
    reference_date: Any,
    *,
    model: Models = None,
    target: str = TARGET,
    horizon: int = 3,
    draws: int = 2000,
    seed: int = 0,
    first_horizon: int = 0,
    outputs: Sequence[str] = ("quantile",),
    signal: Source | Counts | None = None,
) -> pd.DataFrame:
    """Forecast every location, as the rows of a hubverse file.

    A location that cannot be forecast is left out with a warning, and ``attrs["failures"]`` gives the reason.

    Args:
        data: Weekly or daily counts by location. Nothing after the week before the reference date is used. Of
            vintages in a column ``as_of``, those from before the reference date are, and the last weeks are
            corrected for the revisions to come.
        locations: A table of ``location,population``, or a dict or series of populations.
        reference_date: The last day of the week of horizon 0.
        model: By default ``WeeklyModel()``. A ``Model``, the name of a preset, or a function from counts and a
            population to a model is fitted to each location. The quantiles of several are averaged.
        target: The hub's name for what is forecast. With ``prop`` in it, values are shares, and with ``day``,
            horizons are days.
        horizon: The last horizon, in weeks.
        draws: Paths for each location.
        seed: The same seed gives the same result, however many devices share the work.
        first_horizon: 0, or -1 for the week before too.
        outputs: Any of ``"quantile"`` at the hubs' 23 levels, ``"sample"`` for 100 paths, and ``"pmf"`` for
            FluSight's categories of change.
        signal: For a ``WeeklyModel``, a second series by location that moves with the counts, in any unit.
    """
    seed = arguments.checked_seed(seed)
    draws = arguments.whole_number("draws", draws, 100, 100_000)
    step = days_in_target(target) or 7
    reference = reference_day(reference_date)
    horizon = arguments.whole_number("The horizon", horizon, 0, 175 // step)
    first_horizon = arguments.whole_number("The first horizon", first_horizon, -1, 0)
    models = _listed_models(model, step)
    outputs = _checked_outputs(outputs, target)
    ends = reference + step * np.arange(-_PERIODS_USED, horizon + 1)
    populations = read_locations(locations)
    counts, unit = _as_people(read_target_data(data, target=target, before=reference), target, populations)
    reported = by_period(counts, ends[:_PERIODS_USED])
    counts = without_backlogs(until(counts, reference))
    known = prepared(counts, ends[:_PERIODS_USED], draws, seed)
    failures = {name: why for name in reported if (why := _obstacle(reported[name], populations.get(name, np.nan)))}
    if signal is not None:
        known = with_signal(known, by_period(read_target_data(signal, before=reference), ends[:_PERIODS_USED]))
    known = Prepared(*(part.drop(columns=list(failures)) for part in known))
    _check_any_left(known.counts.columns, failures)
    sizes = populations[known.counts.columns]
    if late := [name for name in sizes.index if np.isnan(reported[name].iloc[-1])]:
        last_day = day_label(reference - step, True)
        period = f"the week to {last_day}" if step > 1 else last_day
        announce(
            [
                f"There is no count for {period} in {listing(late)}. Those forecasts run on from earlier weeks, and "
                f"are wider."
            ]
        )
    arguments.check_storage(len(models) * len(sizes) * (horizon + 2) * draws, "Ask for fewer draws.")
    paths = np.stack(
        [
            _trend_paths(member, known, sizes, ends, target, seed)
            if isinstance(member, WeeklyModel)
            else _fitted(model=member, counts=counts, known=known, sizes=sizes, ends=ends, seed=seed, failures=failures)
            for member in models
        ]
    )
    sound = np.isfinite(paths).all(axis=(0, 2, 3))
    failures = dict.fromkeys(sizes.index[~sound], "made the filter fail") | failures
    _check_any_left(sizes[sound], failures)
    announce([f"Left out: {_explained(failures)}"] if failures else [], code="left-out")
    units = None if unit is None else unit[sizes.index[sound]].to_numpy()
    rows = hub_rows(
        paths=paths[:, sound],
        populations=sizes[sound],
        reference=reference,
        step=step,
        target=target,
        outputs=outputs,
        first_horizon=first_horizon,
        unit=units,
    )
    rows.attrs["failures"] = failures
    return rows


def reference_day(date: Any) -> int:
    """A reference date as days since 1970."""
    day, dated = parse_time(date, "The reference date")
    if not dated:
        raise InputError(f"The reference date must be a calendar date, not {date!r}.")
    return day


def _listed_models(model: Any, step: int) -> list[Any]:
    models = list(model) if isinstance(model, list | tuple) else [WeeklyModel() if model is None else model]
    if not models or not all(isinstance(member, WeeklyModel | Model | str) or callable(member) for member in models):
        raise InputError(
            "model is a WeeklyModel, a Model or a preset, or a list of them. To read a file, use read_weekly_model or "
            "read_model."
        )
    if step == 1 and any(isinstance(member, WeeklyModel) for member in models):
        raise InputError("The target is daily, and a weekly model forecasts weeks. Give a model such as --model seir.")
    return models


def _checked_outputs(outputs: Sequence[str], target: str) -> list[str]:
    kinds = [
        arguments.one_of("output", kind, OUTPUTS)
        for kind in ([outputs] if isinstance(outputs, str) else outputs or [""])
    ]
    if "pmf" in kinds and (_SHARE.search(target) or days_in_target(target) == 1):
        raise InputError(f"Categories of change are of weekly counts, and {target!r} is not one. Leave pmf out.")
    return kinds


def _as_people(counts: Counts, target: str, populations: pd.Series) -> tuple[Counts, pd.Series | None]:
    """Counts as they are, or shares as people, with what one person adds to each location's share."""
    remedy = "Only counts can be forecast, or shares up to 1 under a target with prop in its name."
    if _RATE.search(target):
        raise InputError(f"The target {target!r} is not a count. {remedy}")
    share = bool(_SHARE.search(target))
    wrong = counts.values > 1 if share else counts.values % 1 > 0
    if wrong.sum() > _MOST_FRACTIONS * np.sum(counts.values > 0) * (not share):
        row, series = np.argwhere(wrong)[-1]
        raise InputError(
            f"{counts.name} is {counts.values[row, series]:g} on {place_of(counts, row, series)}. {remedy}"
        )
    if not share:
        return counts, None
    if counts.period != (days_in_target(target) or 7):
        raise InputError("Shares cannot be added up, so each must be of the target's own period.")
    visits = (_VISITS_A_WEEK * populations.reindex(counts.groups).fillna(0)).clip(lower=_FEWEST_VISITS)
    people = with_cells(replace(counts, limits=None), lambda shares: np.round(shares * visits.to_numpy()))
    return people, 1 / visits


def _obstacle(counts: pd.Series, population: float) -> str | None:
    if not population > 0:
        return "has no population in the table of locations"
    if counts.count() < _FEWEST_WEEKS:
        return f"has fewer than {_FEWEST_WEEKS} weeks of counts"
    if counts.iloc[-_LONGEST_SILENCE:].isna().all():
        return f"has no count after {counts.dropna().index[-1]:%Y-%m-%d}"
    if np.sum(counts % 1 > 0) > np.sum(counts > 0) / 2:
        return "has fractions, and not counts"
    return "has a count above its population" if counts.max() > population else None


def _explained(failures: dict[str, str]) -> str:
    names = {reason: [name for name in failures if failures[name] == reason] for reason in sorted(failures.values())}
    return " ".join(f"Location {listing(names[reason])} {reason}." for reason in names)


def _check_any_left(locations: Any, failures: dict[str, str]) -> None:
    if not len(locations):
        raise InputError(f"No location can be forecast. {_explained(failures)}")


def _trend_paths(
    model: WeeklyModel, known: Prepared, sizes: pd.Series, ends: np.ndarray, target: str, seed: int
) -> np.ndarray:
    """Counts by location, horizon from -1 and draw; NaN for a location whose filter failed."""
    # A location's luck follows from its name, and not from its place in the batch.
    keys = np.array([*(key_from(seed, 1, zlib.crc32(name.encode())) for name in sizes.index), key_from(seed, 0)])
    series = Series(known.counts.to_numpy().T, known.variances.to_numpy().T)
    means = mean_paths(
        model, series, populations=sizes.to_numpy(), week_ends=ends, target=target, keys=keys, draws=len(known.last)
    )
    paths = np.full(means.shape, np.nan)
    for row in np.flatnonzero(np.isfinite(means).all(axis=(1, 2))):
        paths[row] = np.random.default_rng(keys[row]).poisson(np.minimum(means[row], sizes.iloc[row]))
    last = known.last.to_numpy().T.round()
    paths[:, 0] = np.where(np.isnan(last), paths[:, 0], last)
    return paths


def _fitted(
    model: Fittable,
    counts: Counts,
    known: Prepared,
    sizes: pd.Series,
    ends: np.ndarray,
    seed: int,
    failures: dict[str, str],
) -> np.ndarray:
    """As ``_trend_paths``. The reason for any failure is added to the ``failures``."""
    draws, doubted = len(known.last), []
    paths = np.full((len(sizes), len(ends) - _PERIODS_USED + 1, draws), np.nan)
    missing = {name: bool(known.last[name].isna().any()) for name in sizes.index}
    own_ends = {name: ends[_PERIODS_USED - 1 - missing[name] :] for name in sizes.index}
    fitted = fitted_paths(model, counts, sizes, own_ends, draws, seed)
    for row, (name, found) in enumerate(zip(sizes.index, fitted, strict=True)):
        paths[row, 0] = known.last[name].round()
        if isinstance(found, str):
            failures[str(name)] = f"could not be fitted: {found.rstrip('.')}"
        else:
            paths[row, 1 - missing[name] :], converged = found
            doubted += [name] if not converged else []
    announce(
        ([f"The fit did not converge in {listing(doubted)}, so those forecasts are in doubt."] if doubted else []),
        stacklevel=3,
        code="not-converged",
    )
    return paths
