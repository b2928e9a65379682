"""``forecast_hub``: one hubverse forecast for many locations."""

import re
import warnings
import zlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxepi.binding.weekly import WeeklyModel, calendar
from jaxepi.core import arguments
from jaxepi.core.errors import InputError, JaxepiWarning, listing
from jaxepi.core.keys import key_from
from jaxepi.data.counts import Counts, place_of
from jaxepi.data.dates import day_label, day_labels, parse_time
from jaxepi.data.hub_files import COLUMNS, QUANTILES, read_locations, read_target_data
from jaxepi.data.periods import sums_to
from jaxepi.data.tables import Source
from jaxepi.inference.filters.weekly_filter import Series
from jaxepi.inference.filters.weekly_forecast import Forcing, forecast_locations
from jaxepi.inference.sharding import map_sharded
from jaxepi.models.population.weekly import WeeklyDynamics

TARGET = "wk inc flu hosp"

_WEEKS_USED = 130
_LONGEST_SILENCE = 8
_FEWEST_WEEKS = 3
_MOST_INFECTED_A_YEAR = 0.4
_NOT_A_COUNT = re.compile(r"(?i)(?<![a-z])(prop(ortion)?|rate|perc(ent(age)?)?|pct|share)(?![a-z])")
_MOST_FRACTIONS = 0.2
"""The share of counts that may be fractions, as when an agency fills a gap."""


def forecast_hub(
    data: Source | Counts,
    locations: Source,
    reference_date: Any,
    *,
    model: WeeklyModel | Sequence[WeeklyModel] | None = None,
    target: str = TARGET,
    horizon: int = 3,
    draws: int = 2000,
    seed: int = 0,
) -> pd.DataFrame:
    """Forecast every location at the hubs' 23 quantiles, as the rows of a hubverse file.

    A location that cannot be forecast is left out with a warning, and ``attrs["failures"]`` gives the reason.

    Args:
        data: Weekly or daily counts by location. Nothing after the week before the reference date is used.
        locations: A table of ``location,population``, or a dict or series of populations.
        reference_date: The last day of the week of horizon 0.
        model: By default ``WeeklyModel()``. The quantiles of several are averaged, to whole numbers.
        target: The hub's name for what is forecast.
        horizon: The last horizon, in weeks.
        draws: Paths for each location.
        seed: The same seed gives the same result, however many devices share the work.
    """
    seed = arguments.checked_seed(seed)
    draws = arguments.whole_number("draws", draws, 100, 100_000)
    horizon = arguments.whole_number("The horizon", horizon, 0, 25)
    reference = reference_day(reference_date)
    models = _listed_models(model)
    weeks = reference + 7 * np.arange(-_WEEKS_USED, horizon + 1)
    counts = _by_week(_only_counts(read_target_data(data), target), weeks[:_WEEKS_USED])
    populations = read_locations(locations)
    failures = {name: why for name in counts if (why := _obstacle(counts[name], populations.get(name, np.nan)))}
    counts = counts.drop(columns=list(failures))
    if counts.empty:
        raise InputError(f"No location can be forecast. {_explained(failures)}")
    if late := [name for name in counts if np.isnan(counts[name].iloc[-1])]:
        warnings.warn(
            f"There is no count for the week to {day_label(reference - 7, True)} in {listing(late)}. "
            "Those forecasts run on from earlier weeks, and are wider.",
            JaxepiWarning,
            stacklevel=2,
        )
    arguments.check_storage(counts.shape[1] * (horizon + 1) * draws, "Ask for fewer draws.")
    quantiles = np.mean(
        [_quantiles(member, counts, populations[counts.columns].to_numpy(), weeks, draws, seed) for member in models],
        axis=0,
    )
    failures |= dict.fromkeys(counts.columns[np.isnan(quantiles).any(axis=(1, 2))], "made the filter fail")
    if failures:
        warnings.warn(f"Left out: {_explained(failures)}", JaxepiWarning, stacklevel=2)
    index = pd.MultiIndex.from_product(
        [counts.columns, range(horizon + 1), QUANTILES], names=["location", "horizon", "output_type_id"]
    )
    rows = pd.DataFrame({"value": quantiles.ravel().round()}, index).dropna().reset_index()
    rows = rows.assign(
        reference_date=day_labels(np.full(len(rows), reference), True),
        target_end_date=day_labels(reference + 7 * rows["horizon"].to_numpy(), True),
        target=target,
        output_type="quantile",
    )[COLUMNS]
    rows.attrs["failures"] = failures
    return rows


def reference_day(date: Any) -> int:
    """A reference date as days since 1970."""
    day, dated = parse_time(date, "The reference date")
    if not dated:
        raise InputError(f"The reference date must be a calendar date, not {date!r}.")
    return day


def _listed_models(model: Any) -> list[WeeklyModel]:
    models = list(model) if isinstance(model, list | tuple) else [WeeklyModel() if model is None else model]
    if not models or not all(isinstance(member, WeeklyModel) for member in models):
        raise InputError("model is a WeeklyModel or a list of them. To read a file, use read_weekly_model.")
    return models


def _only_counts(counts: Counts, target: str) -> Counts:
    remedy = "Only counts of people can be forecast, and not shares, rates or averages."
    if _NOT_A_COUNT.search(target):
        raise InputError(f"The target {target!r} is not a count. {remedy}")
    fractional = counts.values % 1 > 0
    if fractional.sum() > _MOST_FRACTIONS * np.sum(counts.values > 0):
        row, series = np.argwhere(fractional)[-1]
        raise InputError(
            f"{counts.name} is {counts.values[row, series]:g} on {place_of(counts, row, series)}. {remedy}"
        )
    return counts


def _by_week(counts: Counts, week_ends: np.ndarray) -> pd.DataFrame:
    sums = sums_to(counts, week_ends)
    if np.isnan(sums).all():
        first, last, end = (day_label(day, True) for day in (*counts.last_days[[0, -1]], week_ends[-1]))
        raise InputError(
            f"The counts run from {first} to {last}, and fill none of the {len(week_ends)} weeks to {end}. "
            "The reference date must fall on the weekday on which their weeks end."
        )
    return pd.DataFrame(np.where(sums < 0, np.nan, sums), day_labels(week_ends, True), list(counts.groups or ()))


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


def _quantiles(
    model: WeeklyModel, frame: pd.DataFrame, populations: np.ndarray, weeks: np.ndarray, draws: int, seed: int
) -> np.ndarray:
    """By location, horizon and level; NaN for a location whose filter failed."""
    counts, seasons = frame.to_numpy().T, calendar(model, weeks)
    worst_year = frame.rolling(52, min_periods=1).sum().max().to_numpy()
    exposure = (
        np.maximum(model.reporting * populations, worst_year / _MOST_INFECTED_A_YEAR)[:, None] + 0 * weeks[: len(frame)]
    )
    dynamics = WeeklyDynamics(model.disease, {k: float(v) for k, v in model.parameters.items()}, float(model.damping))
    forcing = Forcing(seasons[: len(frame)], np.repeat(seasons[len(frame) :, None], draws, axis=1))
    # A location's luck follows from its name, and not from its place in the batch.
    keys = np.array([key_from(seed, 1, zlib.crc32(name.encode())) for name in frame])
    with jax.enable_x64():
        if model.pooled and len(counts) > 1:
            pool = jax.tree.map(lambda part: part[None], (key_from(seed, 0), _pooled(counts, exposure)))
            _, shared = map_sharded(forecast_locations, (dynamics, forcing), pool)
            forcing = Forcing(*(own + added[0] for own, added in zip(forcing, shared, strict=True)))
        means, _ = map_sharded(forecast_locations, (dynamics, forcing), (keys, Series(counts, exposure)))
    quantiles = np.full((len(counts), means.shape[1], len(QUANTILES)), np.nan)
    for row in np.flatnonzero(np.isfinite(means).all(axis=(1, 2))):
        simulated = np.random.default_rng(keys[row]).poisson(np.minimum(means[row], populations[row]))
        quantiles[row] = np.quantile(simulated, QUANTILES, axis=1, method="inverted_cdf").T
    return quantiles


def _pooled(counts: np.ndarray, exposure: np.ndarray) -> Series:
    """The sum of those who reported each week. Its exposure follows their usual share, so that a gap is no fall."""
    seen = ~np.isnan(counts)
    usual = np.nanmean(counts[:, -26:], axis=1, keepdims=True) + 1e-3
    share = np.sum(usual * seen, axis=0) / usual.sum()
    return Series(
        np.where(share > 0.5, np.nansum(counts, axis=0), np.nan), exposure.sum(axis=0) * np.maximum(share, 0.5)
    )
