"""Reported tests and positives as the daily rates that ``PositiveTests`` and ``Survey`` work from."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxepi.binding.timeline import Timeline
from jaxepi.binding.values import ValueBuilder
from jaxepi.core.errors import InputError
from jaxepi.core.observations import TEST_PARAMETERS, PositiveTests, Survey
from jaxepi.data.series.counts import Counts, place_of
from jaxepi.models.parameters import Daily, Value
from jaxepi.models.population.positive_tests import Sampling, Screening


def build_testing(
    name: str,
    observation: PositiveTests,
    counts: Mapping[str, Counts],
    population: np.ndarray,
    build: ValueBuilder,
) -> Screening:
    """The stream's testing model. Days with no count of tests take the rate of the last day that had one."""
    shared = build.shared
    constants = {
        key: shared.constant(getattr(observation, key), f"{name}_{key}", np.inf if key == "symptomatic_ratio" else 1)
        for key in TEST_PARAMETERS
        if not (key == "background_symptoms" and observation.positives)
    }
    if observation.positives and observation.symptomatic_ratio == 1:
        raise InputError(
            f"{name}: positivity says nothing about symptoms if symptomatic_ratio is 1. Leave positives out."
        )
    daily: dict[str, Value] = {}
    if observation.tests is None:
        daily["testing_rate"] = build.over_time(observation.testing_rate, f"{name}_testing_rate", 1)
    elif build.timeline is not None:
        if observation.tests not in counts:
            raise InputError(f"{name} needs counts of tests, which a simulation lacks. Give it a testing_rate instead.")
        tests = counts[observation.tests]
        sizes = population if tests.groups else population.sum(keepdims=True)
        daily["tested"] = Daily(_by_day(tests, tests.values / tests.spans / np.maximum(sizes, 1), build.timeline))
        _compare(name, counts[name], tests)
        if observation.positives:
            daily["positivity"] = Daily(
                _by_day(tests, _positivity(observation, counts[observation.positives], tests), build.timeline)
            )
    return Screening(constants, daily)


def build_sampling(
    name: str, survey: Survey, counts: Mapping[str, Counts], stages: tuple[int, ...], build: ValueBuilder
) -> Sampling:
    """A survey's test, and its size on each day. Between its dates, and after them, the last size holds."""
    constants = {
        key: build.shared.constant(getattr(survey, key), f"{name}_{key}", 1) for key in ("sensitivity", "specificity")
    }
    positives = counts[name]
    if build.timeline is None:
        return Sampling(constants, {"tested": Daily(np.ones((1, positives.values.shape[1])))}, stages)
    sizes = survey_sizes(name, survey, counts)
    by_day = pd.DataFrame(np.where(sizes > 0, sizes, np.nan), positives.last_days - build.timeline.origin)
    by_day = by_day.reindex(range(build.timeline.days + 7)).ffill().bfill().fillna(1)
    return Sampling(constants, {"tested": Daily(by_day.to_numpy())}, stages)


def survey_sizes(name: str, survey: Survey, counts: Mapping[str, Counts]) -> np.ndarray:
    """How many were tested for each of a survey's counts. More positives than that are refused."""
    positives = counts[name]
    if not isinstance(survey.tested, str):
        tests = replace(positives, values=np.full(positives.values.shape, float(survey.tested)))
    elif survey.tested not in counts:
        raise InputError(f"{name} needs counts of {survey.tested}, which a simulation lacks. Give tested as a number.")
    elif (tests := counts[survey.tested]).values.shape[1] != positives.values.shape[1]:
        raise InputError(f"{name} and {survey.tested} must both be by group, or both be totals.")
    tests = replace(tests, spans=np.ones_like(tests.spans))
    _compare(name, positives, tests)
    sizes = pd.DataFrame(tests.values, tests.last_days).reindex(positives.last_days).to_numpy()
    for row, series in np.argwhere(np.isnan(sizes) & ~np.isnan(positives.values)):
        raise InputError(
            f"{name} has positives on {place_of(positives, row, series)}, but {survey.tested} has no count then."
        )
    return sizes


def _compare(name: str, positives: Counts, tests: Counts) -> tuple[np.ndarray, np.ndarray]:
    """Positives and tests in the rows of ``tests``, NaN where they cannot be compared."""
    rows = pd.Index(positives.last_days).get_indexer(tests.last_days)
    found = np.where((rows[:, None] >= 0) & (positives.spans[rows] == tests.spans), positives.values[rows], np.nan)
    done = tests.values
    if found.shape[1] != positives.values.shape[1] or found.shape != done.shape:
        found = found.sum(axis=1, keepdims=True) if positives.groups else found[:, :1]
        done = done.sum(axis=1, keepdims=True)
    for row, series in np.argwhere(found > done):
        place = (
            place_of(tests, row, series)
            if done.shape == tests.values.shape
            else place_of(tests, row, 0).partition(" in ")[0]
        )
        raise InputError(
            f"{name} has {found[row, series]:,.0f} positives on {place}, but there were only {done[row, series]:,.0f} "
            "tests. Correct one of them, add the days up into weeks, or leave the date out with --exclude."
        )
    return found, done


def _positivity(observation: PositiveTests, positives: Counts, tests: Counts) -> np.ndarray:
    found, done = _compare(str(observation.positives), positives, tests)
    with np.errstate(invalid="ignore", divide="ignore"):
        by_series = found / done
        overall = found.sum(axis=1, keepdims=True) / done.sum(axis=1, keepdims=True)
    floor = 1 - observation.specificity if isinstance(observation.specificity, int | float) else 0
    ceiling = observation.sensitivity if isinstance(observation.sensitivity, int | float) else 1
    wrong = (overall < floor - 1e-12) | (overall > ceiling)
    for row in np.flatnonzero(wrong).tolist():
        low = overall[row, 0] < floor
        series = int(np.nanargmin(by_series[row]) if low else np.nanargmax(by_series[row]))
        bound = f"below the false-positive rate of {floor:.2%}" if low else f"above the sensitivity of {ceiling:.0%}"
        raise InputError(
            f"Positivity is {by_series[row, series]:.2%} on {place_of(tests, row, series)}, "
            f"and {bound} over all places. "
            "No prevalence can give that. Change the test's error rates, or leave the date out with --exclude."
        )
    return overall


def _by_day(rows: Counts, values: np.ndarray, timeline: Timeline) -> np.ndarray:
    frame = pd.DataFrame(values, rows.last_days - timeline.origin)
    for series in np.flatnonzero(frame.isna().all()):
        place = f" in {rows.groups[series]}" if rows.groups and frame.shape[1] > 1 else ""
        raise InputError(f"{rows.name} has no usable count{place}. Tests and positives must cover the same periods.")
    daily = np.full((timeline.days, values.shape[1]), np.nan)
    for (row, series), value in np.ndenumerate(values):
        end = frame.index[row] + 1
        daily[max(end - rows.spans[row, series], 0) : max(end, 0), series] = value
    return pd.DataFrame(daily).ffill().bfill().fillna(frame.ffill().iloc[-1]).to_numpy()
